//! Records and rules.

use super::spec::{group, spec};
use super::unreadable::{Unreadable, needed};
use crate::proto::pb::{self, record};
use crate::replica::{
    Body, Charter, FIRST_VERSION, Freshness, HistoryId, Identity, NEWEST_VERSION, Record, Removal, Roster, Ruling,
    Serial,
};
use bytes::Bytes;
use std::sync::Arc;

impl From<Freshness> for pb::Freshness {
    fn from(at: Freshness) -> pb::Freshness {
        pb::Freshness { term: at.term, version_number: at.vn }
    }
}

/// An absent one is the start of a history.
impl From<Option<pb::Freshness>> for Freshness {
    fn from(at: Option<pb::Freshness>) -> Freshness {
        at.map(|at| Freshness { term: at.term, vn: at.version_number }).unwrap_or_default()
    }
}

impl From<HistoryId> for pb::HistoryId {
    fn from(history: HistoryId) -> pb::HistoryId {
        pb::HistoryId { origin: history.origin, birth: history.birth }
    }
}

pub fn history_id(history: Option<pb::HistoryId>) -> HistoryId {
    history.map(|history| HistoryId { origin: history.origin, birth: history.birth }).unwrap_or_default()
}

impl From<Serial> for pb::Serial {
    fn from(serial: Serial) -> pb::Serial {
        pb::Serial { boot: serial.boot, count: serial.count }
    }
}

pub fn serial(serial: Option<pb::Serial>) -> Result<Serial, Unreadable> {
    needed(serial, "serial").map(|serial| Serial { boot: serial.boot, count: serial.count })
}

/// Copies commands that came together into one buffer of their own. They are kept for long, and as slices they would
/// keep a whole buffer of the network or the disk alive.
pub fn own_commands(commands: Vec<&mut Bytes>) {
    let mut together = Vec::with_capacity(commands.iter().map(|command| command.len()).sum());
    commands.iter().for_each(|command| together.extend_from_slice(command));
    let mut together = Bytes::from(together);
    for command in commands {
        *command = together.split_to(command.len());
    }
}

impl From<&Record> for pb::Record {
    fn from(record: &Record) -> pb::Record {
        let body = match &record.body {
            Body::Empty => record::Body::Opening(record::Opening {}),
            Body::Rule(charter) => record::Body::Rule(Box::new((&**charter).into())),
            Body::Update { origin, command } => {
                record::Body::Update(pb::Update { origin: Some((*origin).into()), command: command.clone() })
            }
        };
        pb::Record { term: record.term, body: Some(body) }
    }
}

pub fn records(messages: Vec<pb::Record>) -> Result<Vec<Record>, Unreadable> {
    let mut records = Vec::with_capacity(messages.len());
    for message in messages {
        let body = match message.body.ok_or(Unreadable::Unknown("kind of record"))? {
            record::Body::Opening(_) => Body::Empty,
            record::Body::Rule(rule) => Body::Rule(charter(*rule)?),
            record::Body::Update(update) => Body::Update { origin: serial(update.origin)?, command: update.command },
        };
        records.push(Record { term: message.term, body });
    }
    let mut commands = Vec::with_capacity(records.len());
    for record in &mut records {
        if let Body::Update { command, .. } = &mut record.body {
            commands.push(command);
        }
    }
    own_commands(commands);
    Ok(records)
}

impl From<&Charter> for pb::Charter {
    fn from(charter: &Charter) -> pb::Charter {
        let roster = |roster: &Roster| pb::Roster {
            spec: Some((&*roster.spec).into()),
            identities: roster.members.iter().map(|member| member.1.0).collect(),
            update_sites: Some(roster.rule.update_sites().into()),
        };
        pb::Charter {
            new: Some(roster(&charter.new)),
            old: charter.old.as_ref().map(roster),
            cluster_version: charter.version,
            removed: charter.removed.iter().map(Into::into).collect(),
        }
    }
}

pub fn charter(charter: pb::Charter) -> Result<Arc<Charter>, Unreadable> {
    if !(FIRST_VERSION..=NEWEST_VERSION).contains(&charter.cluster_version) {
        return Err(Unreadable::Unknown("cluster version"));
    }
    let (new, old) = (roster(needed(charter.new, "roster")?)?, charter.old.map(roster).transpose()?);
    Ok(Arc::new(Charter {
        new,
        old,
        version: charter.cluster_version,
        removed: charter.removed.into_iter().map(removal).collect(),
    }))
}

fn roster(roster: pb::Roster) -> Result<Roster, Unreadable> {
    let (spec, update_sites) =
        (spec(needed(roster.spec, "spec")?)?, group(needed(roster.update_sites, "update sites")?));
    let identities = roster.identities.into_iter().map(Identity).collect();
    Roster::checked(spec, identities, update_sites).map_err(|why| Unreadable::Malformed(why.to_owned()))
}

impl From<&Ruling> for pb::Ruling {
    fn from(ruling: &Ruling) -> pb::Ruling {
        pb::Ruling { at: Some(ruling.at.into()), charter: Some((&*ruling.charter).into()) }
    }
}

pub fn ruling(ruling: pb::Ruling) -> Result<Ruling, Unreadable> {
    Ok(Ruling { at: ruling.at.into(), charter: charter(needed(ruling.charter, "charter")?)? })
}

impl From<&Removal> for pb::Removal {
    fn from(removal: &Removal) -> pb::Removal {
        pb::Removal { keyspace: removal.name.clone(), birth: removal.birth }
    }
}

pub fn removal(removal: pb::Removal) -> Removal {
    Removal { name: removal.keyspace, birth: removal.birth }
}

pub fn terms(starts: Vec<pb::Freshness>) -> Vec<Freshness> {
    starts.into_iter().map(|start| Some(start).into()).collect()
}
