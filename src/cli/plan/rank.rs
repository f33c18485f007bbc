//! `quorate plan FILE`

use super::*;
use crate::client::display::table;
use crate::plan::{self, report};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    aim: Aim,
    /// The floor of the dynamic schemes [default: 3]
    #[arg(long, value_name = "K")]
    min_sites: Option<usize>,
    /// Write a page with the ranking and plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let (cluster, goal) = (args.input.load()?, Goal { min_sites: args.min_sites, ..args.aim.goal() });
    let ranking = searching(goal, |progress| plan::rank(&cluster, goal, progress))?;
    if args.input.json {
        crate::cli::print_json(&ranking)?;
    } else {
        say!(
            "{}\n{}\n\n{}",
            table(&report::HEADS, report::rows(&ranking)),
            report::LEGEND,
            ranking.explanation.join("\n")
        );
        print_notes(&ranking.notes);
    }
    if let Some(path) = &args.report {
        crate::cli::save(path, &searching(goal, |_| report::page(&cluster, goal, &ranking))?)?;
        crate::cli::warn(&format!("Wrote {}.", path.display()));
    }
    args.aim.write(&cluster, || Ok((ranking.ranking[0].holders.clone(), ranking.ranking[0].policy.clone())))
}
