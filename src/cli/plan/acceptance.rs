//! `quorate plan acceptance`

use super::*;
use crate::client::display::alternatives;
use crate::plan;
use crate::quorum::Group;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    aim: Aim,
}

pub fn run(args: Args) -> Result<()> {
    let (cluster, goal) = (args.input.load()?, args.aim.goal());
    let (found, names) =
        (searching(goal, |progress| plan::acceptance(&cluster, goal, progress))?, cluster.site_names());
    let named = |groups: &[Group]| -> Vec<Vec<String>> { groups.iter().map(|group| group.names(&names)).collect() };
    if args.input.json {
        let votes = found
            .votes
            .as_ref()
            .map(|(votes, quorum)| serde_json::json!({ "votes": votes_json(&names, votes), "write_quorum": quorum }));
        crate::cli::print_json(&serde_json::json!({
            "availability": found.availability, "unavailability": found.unavailability, "write_sets": named(&found.write_sets), "read_sets": named(&found.read_sets),
            "optimal": found.optimal, "unavailability_bound": found.bound, "as_votes": votes, "notes": found.notes,
        }))?;
    } else {
        say!("Write in ({} groups): {}", found.write_sets.len(), alternatives(&named(&found.write_sets)));
        say!(
            "Read in: {}",
            if found.read_sets == found.write_sets {
                "the same".to_owned()
            } else {
                alternatives(&named(&found.read_sets))
            }
        );
        say!("Availability: {}", figure(found.unavailability));
        match found.optimal {
            true => say!("This is proven optimal."),
            false => say!(
                "The search ended first; --time-limit gives it longer. No sets do better than {}.",
                figure(found.bound)
            ),
        }
        match &found.votes {
            Some((votes, quorum)) => {
                say!("Votes can express it: {} with write_quorum {quorum}.", listed_votes(&names, votes))
            }
            None => say!("No votes can express it."),
        }
        print_notes(&found.notes);
    }
    args.aim.write(&cluster, || Ok(((0..names.len()).collect(), found.policy)))
}
