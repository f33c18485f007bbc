//! `quorate plan`

mod acceptance;
mod compare;
mod cost;
mod evaluate;
mod observed;
mod rank;
mod votes;

use super::options::{duration, keyspace_name};
use crate::config::{ClusterFile, DEFAULT_KEYSPACE, Probability, write};
use crate::plan::{Goal, downtime, nines};
use crate::quorum::Policy;
use anyhow::Result;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, arg_required_else_help = true)]
pub struct Args {
    #[command(subcommand)]
    question: Option<Question>,
    #[command(flatten)]
    rank: rank::Args,
}

#[derive(clap::Subcommand)]
enum Question {
    /// The best votes and quorums
    Votes(votes::Args),
    /// The best acceptance sets, for any network
    Acceptance(acceptance::Args),
    /// The cheapest fleet that meets an availability target
    Cost(cost::Args),
    /// Majority, primary and the dynamic schemes under the Markov model
    Compare(compare::Args),
    /// What to expect of the file's present policy
    Evaluate(evaluate::Args),
}

pub fn run(args: Args) -> Result<()> {
    match args.question {
        None => rank::run(args.rank),
        Some(Question::Votes(args)) => votes::run(args),
        Some(Question::Acceptance(args)) => acceptance::run(args),
        Some(Question::Cost(args)) => cost::run(args),
        Some(Question::Compare(args)) => compare::run(args),
        Some(Question::Evaluate(args)) => evaluate::run(args),
    }
}

#[derive(clap::Args)]
struct Input {
    /// A cluster file whose sites have an availability, or mttf and mttr
    #[arg(required_unless_present = "config")]
    file: Option<PathBuf>,
    /// The same file, named as other commands take it
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Ask the file's running cluster for the rates that it has seen, and use those
    #[arg(long)]
    observed: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Input {
    fn load(&self) -> Result<ClusterFile> {
        let cluster = ClusterFile::load(self.file.clone().or(self.config.clone()).unwrap_or_default())?;
        if self.observed { super::block_on(observed::with_observed_rates(cluster)) } else { Ok(cluster) }
    }
}

#[derive(clap::Args)]
struct Aim {
    /// The share of requests that are reads
    #[arg(long, default_value = "0.5", value_name = "X", allow_negative_numbers = true)]
    read_fraction: Probability,
    /// Write the file here with the planned policy, keeping its comments
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The keyspace that --out gives the policy
    #[arg(long, default_value = DEFAULT_KEYSPACE, value_parser = keyspace_name)]
    keyspace: String,
    /// How long to search before settling for the best so far
    #[arg(long, default_value = "10s", value_parser = duration, value_name = "TIME")]
    time_limit: Duration,
}

impl Aim {
    fn goal(&self) -> Goal {
        Goal { time_limit: self.time_limit, ..self.read_fraction.into() }
    }

    fn write(&self, cluster: &ClusterFile, planned: impl FnOnce() -> Result<(Vec<usize>, Policy)>) -> Result<()> {
        let Some(path) = &self.out else { return Ok(()) };
        let (holders, policy) = planned()?;
        let file = write::addressed(&write::with_policy(cluster, &self.keyspace, &holders, &policy)?)?;
        file.specs()?;
        super::save(path, &file.text)?;
        let added = if cluster.addresses().is_ok() { "" } else { ", with loopback addresses where it had none" };
        super::warn(&format!(
            "Wrote {0}{added}. Try it with `quorate dev --config {0}`, or move a cluster to it with `quorate apply`.",
            path.display()
        ));
        Ok(())
    }
}

/// Runs a search with a line of progress, which only a terminal shows.
fn searching<T>(goal: Goal, search: impl FnOnce(&mut dyn FnMut(u64)) -> T) -> T {
    let spinner = indicatif::ProgressBar::new_spinner().with_message("planning");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let found = search(&mut |branches| {
        spinner.set_message(format!(
            "searched {branches} branches in {} s of at most {:?}",
            spinner.elapsed().as_secs(),
            goal.time_limit
        ))
    });
    spinner.finish_and_clear();
    found
}

/// An unavailability in all its forms.
fn figure(unavailability: f64) -> String {
    match nines(unavailability) {
        300.0.. => "1 (unavailability below 1e-300)".to_owned(),
        count @ 8.0.. => {
            format!("1 - {unavailability:.3e} ({count:.2} nines, down {} a year)", downtime(unavailability))
        }
        count => format!(
            "{:.*} ({count:.2} nines, down {} a year)",
            count as usize + 4,
            1.0 - unavailability,
            downtime(unavailability)
        ),
    }
}

fn print_notes(notes: &[String]) {
    notes.iter().for_each(|note| say!("Note: {note}"));
}

/// `a=2 b=1`, leaving out the sites with no votes.
fn listed_votes(names: &[String], votes: &[u32]) -> String {
    names
        .iter()
        .zip(votes)
        .filter(|each| *each.1 > 0)
        .map(|(name, vote)| format!("{name}={vote}"))
        .collect::<Vec<String>>()
        .join(" ")
}

fn votes_json(names: &[String], votes: &[u32]) -> serde_json::Value {
    names.iter().cloned().zip(votes.iter().copied()).collect()
}
