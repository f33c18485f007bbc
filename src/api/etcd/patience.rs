//! How long a call waits, for a quorum and for room, and which refusals it waits out.

use super::errors;
use crate::api::connection::{Connection, Phase, Port};
use crate::grpc::{AT_ONCE, HAS_LEADER, OUTCOME, TIMEOUT};
use std::time::Duration;
use tokio::time::Instant;
use tonic::metadata::MetadataMap;
use tonic::{Code, Status};

/// etcd waits seven seconds with its default timing. The first release's commands give up then, so this is just less.
const FOR_QUORUM: Duration = Duration::from_millis(6900);
const FOR_ROOM: Duration = Duration::from_secs(60);
/// Our own commands give up on a site after seven seconds.
const FOR_ROOM_AT_ONCE: Duration = Duration::from_secs(5);
/// A refusal is sent a tenth of the time before the deadline, and at most this much, so that it arrives.
const MARGIN: Duration = Duration::from_millis(200);
const PAUSES: std::ops::Range<Duration> = Duration::from_millis(10)..Duration::from_millis(200);

#[derive(Clone, Copy)]
pub struct Patience {
    pub began: Instant,
    /// When to stop waiting for a quorum, for room, and for anything.
    pub for_quorum: Instant,
    pub for_room: Instant,
    pub deadline: Option<Instant>,
    /// The caller would rather be refused than wait for a quorum to come back.
    pub at_once: bool,
    /// How many attempts have failed.
    pub failures: usize,
}

impl Patience {
    pub fn of(connection: &Connection, metadata: &MetadataMap) -> Patience {
        let (now, tuning) = (Instant::now(), connection.front.keyspaces.host.tuning);
        let allowed = metadata.get(TIMEOUT).and_then(|value| timeout(value.to_str().ok()?));
        let deadline = allowed.map(|allowed| now + allowed - (allowed / 10).min(MARGIN));
        let within = |wait: Duration| deadline.map_or(now + wait, |deadline| deadline.min(now + wait));
        let for_quorum = FOR_QUORUM.max(Duration::from_millis(3 * tuning.patience()));
        let is_ours = metadata.contains_key(AT_ONCE);
        Patience {
            began: now,
            for_quorum: within(for_quorum),
            for_room: within(if is_ours { FOR_ROOM_AT_ONCE } else { FOR_ROOM.max(for_quorum) }),
            deadline,
            at_once: is_ours || needs_leader(metadata),
            failures: 0,
        }
    }

    /// Pauses before another attempt, or gives the refusal that the caller is to get.
    pub async fn wait_out(&mut self, connection: &Connection, refusal: Status) -> Result<(), Status> {
        if refusal.metadata().get(OUTCOME).is_none_or(|outcome| outcome == "unknown") {
            return Err(refusal);
        }
        let until = match refusal.code() {
            Code::ResourceExhausted => self.for_quorum.min(self.for_room),
            // A site that passed the call on does the waiting, since it can try other sites meanwhile.
            _ if self.at_once || connection.port == Port::Peer => Instant::now(),
            _ => self.for_quorum,
        };
        let pause = PAUSES.end.min(PAUSES.start * (1 << self.failures.min(5)));
        self.failures += 1;
        let (now, draining) = (Instant::now(), connection.front.reached(Phase::Draining));
        tokio::select! {
            biased;
            () = draining => Err(errors::try_elsewhere(refusal, &connection.port)),
            () = std::future::ready(()), if now >= until => Err(refusal),
            () = tokio::time::sleep_until(until.min(now + pause)) => if now + pause < until { Ok(()) } else { Err(refusal) },
        }
    }
}

pub fn needs_leader(metadata: &MetadataMap) -> bool {
    metadata.get(HAS_LEADER).is_some_and(|value| value == "true")
}

/// gRPC writes a timeout as up to eight digits and a letter for the unit.
fn timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * digits.parse::<u32>().ok().filter(|_| digits.len() <= 8)?)
}

#[cfg(test)]
mod tests {
    use super::timeout;

    #[test]
    fn a_timeout_is_read_in_every_unit_and_a_malformed_one_is_none() {
        let millis = |text| timeout(text).map(|time| time.as_millis());
        let read = ["1H", "2M", "30S", "250m", "29999876u", "99999999n", "99999999H"].map(millis);
        assert_eq!(read, [3_600_000, 120_000, 30_000, 250, 29_999, 99, 359_999_996_400_000].map(Some));
        assert_eq!(["", "S", "5", "5s", "-5S", "123456789S", "5é"].map(millis), [None; 7]);
    }
}
