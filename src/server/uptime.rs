//! How long each other site has been seen up and down, for the planner.

use super::folder;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

const FILE: &str = "uptimes.json";
const SAVE_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Uptime {
    pub up_seconds: f64,
    pub down_seconds: f64,
    pub failures: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Uptimes {
    pub sites: BTreeMap<String, Uptime>,
    /// A site counts from when it is first heard, so that one which starts later has not failed.
    #[serde(skip)]
    was_up: BTreeMap<String, bool>,
    /// The last observation and the last save.
    #[serde(skip)]
    times: Option<(Instant, Instant)>,
}

impl Uptimes {
    pub fn load(folder: &Path) -> Uptimes {
        let loaded = folder::read(folder, FILE)
            .inspect_err(|error| tracing::warn!("up and down times start again: {}", error.root_cause()));
        loaded.ok().flatten().unwrap_or_default()
    }

    pub fn save(&self, folder: &Path) {
        if let Err(error) = folder::write(folder, FILE, self) {
            tracing::warn!("up and down times cannot be saved: {error}");
        }
    }

    /// Counts the time since the last call, and returns a copy when one should be saved.
    pub fn observe(&mut self, presence: Vec<(String, bool)>) -> Option<Uptimes> {
        let now = Instant::now();
        let (observed, saved) = self.times.unwrap_or((now, now));
        // A long gap means that this site was paused, and saw nothing.
        let (seconds, due) = ((now - observed).as_secs_f64(), now - saved > SAVE_EVERY);
        self.times = Some((now, if due { now } else { saved }));
        for (name, up) in presence.into_iter().filter(|_| seconds < 1.0) {
            if up || self.was_up.contains_key(&name) {
                let uptime = self.sites.entry(name.clone()).or_default();
                *(if up { &mut uptime.up_seconds } else { &mut uptime.down_seconds }) += seconds;
                uptime.failures += u64::from(self.was_up.insert(name, up) == Some(true) && !up);
            }
        }
        due.then(|| self.clone())
    }
}
