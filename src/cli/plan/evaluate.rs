//! `quorate plan evaluate`

use super::*;
use crate::client::display::alternatives;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The keyspace whose policy to evaluate
    #[arg(long, default_value = DEFAULT_KEYSPACE, value_parser = keyspace_name)]
    keyspace: String,
}

pub fn run(args: Args) -> Result<()> {
    let found = crate::plan::evaluate(&args.input.load()?, &args.keyspace)?;
    if args.input.json {
        return crate::cli::print_json(&found);
    }
    say!(
        "Policy: {}\nReads:  {}\nWrites: {}",
        found.policy,
        figure(found.read_unavailability),
        figure(found.write_unavailability)
    );
    say!("Failures always survived: {} at once, {} in turn", found.failures_survived, found.failures_survived_in_turn);
    say!("Smallest fatal groups: {}", alternatives(&found.fatal_groups));
    if !found.fatal_zones.is_empty() {
        say!("Fatal zones: {}", found.fatal_zones.join(", "));
    }
    say!(
        "Copies of each write: at least {} with all sites up, and never under {}",
        found.copies_per_write,
        found.fewest_copies
    );
    if let Some((site, then)) = &found.best_to_improve {
        say!("Best site to improve: {site}. With half its downtime, writes reach {}", figure(*then));
    }
    print_notes(&found.notes);
    Ok(())
}
