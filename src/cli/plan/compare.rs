//! `quorate plan compare`

use super::*;
use crate::client::display::table;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The floor of the dynamic schemes; 1 is the paper's algorithm [default: 3]
    #[arg(long, value_name = "K")]
    min_sites: Option<usize>,
}

pub fn run(args: Args) -> Result<()> {
    let found = crate::plan::compare(&args.input.load()?, args.min_sites)?;
    if args.input.json {
        return crate::cli::print_json(&found);
    }
    let rows = found.schemes.iter().map(|(scheme, each)| {
        vec![scheme.to_string(), figure(each.write_unavailability), format!("{:.6}", each.site_availability)]
    });
    say!(
        "{}\nThe dynamic schemes have min_sites {}.",
        table(&["Scheme", "Some group can write", "A random site can"], rows),
        found.min_sites
    );
    print_notes(&found.notes);
    Ok(())
}
