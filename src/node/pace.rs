//! Spreads the work that a compaction leaves over the updates that follow, so that they do not slow down in bursts.

use crate::replica::Millis;

/// Under load, a step is taken after this many bytes of updates or this long, whichever comes first.
const STEP_AFTER_BYTES: usize = 16 << 10;
const STEP_AFTER: Millis = 5;

#[derive(Default)]
pub struct Pace {
    unfinished: bool,
    /// Bytes applied since the last step.
    bytes: usize,
    applied_at: Millis,
    stepped_at: Millis,
}

impl Pace {
    pub fn applied(&mut self, bytes: usize, now: Millis) {
        (self.bytes, self.applied_at) = (self.bytes + bytes, now);
    }

    /// How long until the next step, if work is left. Once updates pause, steps follow each other at once.
    pub fn wait(&self, now: Millis) -> Option<Millis> {
        let due = if self.bytes >= STEP_AFTER_BYTES { now } else { self.stepped_at.min(self.applied_at) + STEP_AFTER };
        self.unfinished.then_some(due.saturating_sub(now))
    }

    /// Takes a step if one is due. `step` says whether work is left.
    pub fn run<E>(&mut self, now: Millis, step: impl FnOnce() -> Result<bool, E>) -> Result<(), E> {
        if self.wait(now).unwrap_or(0) == 0 {
            (self.unfinished, self.bytes, self.stepped_at) = (step()?, 0, now);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps taken in 100 ms, each of which has ten chances and `bytes` of updates.
    fn steps(bytes: Option<usize>) -> u32 {
        let (mut pace, mut steps) = (Pace::default(), 0);
        for now in (1000..2000).map(|tenth| tenth / 10) {
            bytes.inspect(|bytes| pace.applied(bytes / 10, now));
            let step = || {
                steps += 1;
                Ok::<_, ()>(true)
            };
            pace.run(now, step).unwrap();
        }
        steps
    }

    #[test]
    fn steps_keep_up_with_a_heavy_load_go_on_under_a_light_one_and_hurry_without() {
        assert_eq!([Some(STEP_AFTER_BYTES + 10), Some(10), None].map(steps), [100, 20, 1000]);
    }
}
