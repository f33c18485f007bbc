//! `quorate restore`

use super::backup::ENDING;
use super::options::{Place, keyspace_name};
use crate::config::DEFAULT_KEYSPACE;
use crate::disk::{Folder, RealFolder};
use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// A folder from `quorate backup`, or one file from it or from `etcdctl snapshot save`
    backup: PathBuf,
    #[command(flatten)]
    place: Place,
    /// The keyspace to restore one file into [default: the one in its name, or default]
    #[arg(long, value_parser = keyspace_name)]
    keyspace: Option<String>,
    /// Raise this, alike at every site, each time that a cluster which was itself restored goes back to an older backup
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    generation: u16,
}

pub fn run(args: Args) -> Result<()> {
    let (cluster, site) = args.place.load()?;
    let named = |file: &str| file.strip_suffix(ENDING).map(str::to_ascii_lowercase);
    let backups: BTreeMap<String, PathBuf> = if args.backup.is_dir() {
        let found = RealFolder(args.backup.clone())
            .list()?
            .into_iter()
            .filter_map(|file| Some((named(&file)?, args.backup.join(file))));
        found.filter(|(name, _)| args.keyspace.as_ref().is_none_or(|chosen| chosen == name)).collect()
    } else {
        let in_name = args
            .backup
            .file_name()
            .and_then(|file| named(&file.to_string_lossy()))
            .filter(|name| cluster.keyspaces.contains_key(name));
        [(args.keyspace.or(in_name).unwrap_or(DEFAULT_KEYSPACE.to_owned()), args.backup.clone())].into()
    };
    ensure!(
        !backups.is_empty(),
        "{} holds no such KEYSPACE{ENDING} file; name a folder that `quorate backup` wrote",
        args.backup.display()
    );
    for (keyspace, revision) in
        crate::server::restore::restore(&cluster, &site, &args.place.data, &backups, args.generation)?
    {
        say!("Restored keyspace {keyspace}. It starts at revision {revision}, so that watchers start over.");
    }
    say!(
        "If the cluster that this replaces was itself restored after this backup was taken, restore with --generation {} instead.",
        args.generation + 1
    );
    super::recover::next_steps(&cluster, &site, |keyspace| backups.contains_key(keyspace));
    Ok(())
}
