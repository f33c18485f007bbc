//! The steps of the protocol.

use super::history::{charter, history_id, own_commands, records, serial, terms};
use super::memory::{sighting, stamp};
use super::spec::spec;
use super::unreadable::Unreadable;
use crate::proto::pb::{self, ack, forward, letter::Step, refuse};
use crate::replica::{Ack, Append, Compare, Failure, Gap, Identity, Letter, Message, SiteId, Tell, Transfer, Vouch};

pub fn letter_message(keyspace: String, letter: Letter) -> pb::Letter {
    pb::Letter {
        keyspace,
        history: Some(letter.history.into()),
        identity: letter.identity.0,
        term: letter.term,
        speaks: letter.speaks,
        stamp: letter.stamp.map(Into::into),
        step: Some(step(letter.message)),
    }
}

/// The keyspace, and the letter for it.
pub fn letter(letter: pb::Letter) -> Result<(String, Letter), Unreadable> {
    let pb::Letter { keyspace, history, identity, term, speaks, stamp: stamped, step } = letter;
    let message = message(step.ok_or(Unreadable::Unknown("step of the protocol"))?)?;
    Ok((
        keyspace,
        Letter {
            history: history_id(history),
            identity: Identity(identity),
            term,
            message,
            speaks,
            stamp: stamped.map(stamp),
        },
    ))
}

fn step(message: Message) -> Step {
    match message {
        Message::Poll { last, trial } => Step::Poll(pb::Poll { last: Some(last.into()), trial }),
        Message::Grant { term, trial } => Step::Grant(pb::Grant { term, trial }),
        Message::TakeOver => Step::TakeOver(pb::TakeOver {}),
        Message::Append(append) => Step::Append(pb::Append {
            previous: Some(append.prev.into()),
            records: append.records.iter().map(Into::into).collect(),
            commit: append.commit,
            served: append.served.iter().map(|site| site.0).collect(),
            epoch: append.epoch,
            beat: append.beat,
            dismissed: append.dismissed,
            sightings: append.sightings.iter().map(Into::into).collect(),
        }),
        Message::Vouch(vouch) => Step::Vouch(Box::new(pb::Vouch {
            at: Some(vouch.at.into()),
            rule_at: Some(vouch.rule_at.into()),
            charter: vouch.charter.as_deref().map(Into::into),
            shed: vouch.shed,
            beat: vouch.beat,
            dismissed: vouch.dismissed,
            sightings: vouch.sightings.iter().map(Into::into).collect(),
        })),
        Message::Forgot(seen) => Step::Forgot((&seen).into()),
        Message::Offer(at, terms) => {
            Step::Offer(pb::Offer { at: Some(at.into()), terms: terms.into_iter().map(Into::into).collect() })
        }
        Message::Ack(Ack { matched, leaving, gap, vouched }) => Step::Ack(pb::Ack {
            matched,
            leaving,
            vouched,
            gap: gap.map(|Gap { epoch, after }| ack::Gap { epoch, after }),
        }),
        Message::Forward { boot, commands } => {
            let updates = commands.into_iter().map(|(count, command)| forward::Entry { count, command }).collect();
            Step::Forward(pb::Forward { boot, updates })
        }
        Message::Refuse { boot, counts, failure } => {
            let cause = match failure {
                Failure::Overloaded => refuse::Cause::Overloaded(refuse::Overloaded {}),
                Failure::NotStored(why) | Failure::Unknown(why) | Failure::NotRead(why) => refuse::Cause::NoQuorum(why),
            };
            Step::Refuse(pb::Refuse { boot, counts, cause: Some(cause) })
        }
        Message::Ask { round, known } => Step::Ask(pb::Ask { round: Some(round.into()), known: Some(known.into()) }),
        Message::Tell(tell) => Step::Tell(Box::new(pb::Tell {
            round: Some(tell.round.into()),
            last: Some(tell.last.into()),
            committed: Some(tell.committed.into()),
            coordinating: tell.coordinating,
            rule_at: Some(tell.rule_at.into()),
            charter: tell.charter.as_deref().map(Into::into),
            seed: tell.seed.as_deref().map(Into::into),
            hollow: tell.hollow,
        })),
        Message::Transfer(Transfer::Pull { vn, offset }) => Step::Pull(pb::Pull { version_number: vn, offset }),
        Message::Transfer(Transfer::Chunk { vn, offset, size, bytes }) => {
            Step::Chunk(pb::Chunk { version_number: vn, offset, size, bytes })
        }
        Message::Transfer(Transfer::Spoiled { vn }) => Step::Spoiled(pb::Spoiled { version_number: vn }),
        Message::Transfer(Transfer::Want { least }) => Step::WantSnapshot(pb::WantSnapshot { least }),
        Message::Transfer(Transfer::Have { vn }) => Step::HaveSnapshot(pb::HaveSnapshot { version_number: vn }),
        Message::Compare(Compare::Ask { serial, vn, revision, from, to }) => {
            Step::HashSlice(pb::HashSlice { serial, version_number: vn, revision, from, to })
        }
        Message::Compare(Compare::Digest { serial, digest }) => Step::Digest(pb::Digest { serial, sha256: digest }),
        Message::Compare(Compare::Outvoted { serial, by }) => Step::Outvoted(pb::Outvoted { serial, by: by.0 }),
    }
}

fn message(step: Step) -> Result<Message, Unreadable> {
    Ok(match step {
        Step::Poll(poll) => Message::Poll { last: poll.last.into(), trial: poll.trial },
        Step::Grant(pb::Grant { term, trial }) => Message::Grant { term, trial },
        Step::TakeOver(_) => Message::TakeOver,
        Step::Append(append) => Message::Append(Append {
            prev: append.previous.into(),
            records: records(append.records)?,
            commit: append.commit,
            served: append.served.into_iter().map(SiteId).collect(),
            epoch: append.epoch,
            beat: append.beat,
            dismissed: append.dismissed,
            sightings: append.sightings.into_iter().map(sighting).collect(),
        }),
        Step::Vouch(vouch) => Message::Vouch(Box::new(Vouch {
            at: vouch.at.into(),
            rule_at: vouch.rule_at.into(),
            charter: vouch.charter.map(charter).transpose()?,
            shed: vouch.shed,
            beat: vouch.beat,
            dismissed: vouch.dismissed,
            sightings: vouch.sightings.into_iter().map(sighting).collect(),
        })),
        Step::Forgot(seen) => Message::Forgot(sighting(seen)),
        Step::Offer(offer) => Message::Offer(offer.at.into(), terms(offer.terms)),
        Step::Ack(pb::Ack { matched, leaving, gap, vouched }) => Message::Ack(Ack {
            matched,
            leaving,
            vouched,
            gap: gap.map(|ack::Gap { epoch, after }| Gap { epoch, after }),
        }),
        Step::Forward(pb::Forward { boot, mut updates }) => {
            own_commands(updates.iter_mut().map(|entry| &mut entry.command).collect());
            Message::Forward { boot, commands: updates.into_iter().map(|entry| (entry.count, entry.command)).collect() }
        }
        Step::Refuse(pb::Refuse { boot, counts, cause }) => {
            let failure = match cause.ok_or(Unreadable::Unknown("cause of refusal"))? {
                refuse::Cause::NoQuorum(why) => Failure::NotStored(why),
                refuse::Cause::Overloaded(_) => Failure::Overloaded,
            };
            Message::Refuse { boot, counts, failure }
        }
        Step::Ask(ask) => Message::Ask { round: serial(ask.round)?, known: ask.known.into() },
        Step::Tell(tell) => Message::Tell(Box::new(Tell {
            round: serial(tell.round)?,
            last: tell.last.into(),
            committed: tell.committed.into(),
            coordinating: tell.coordinating,
            rule_at: tell.rule_at.into(),
            charter: tell.charter.map(charter).transpose()?,
            seed: tell.seed.map(spec).transpose()?,
            hollow: tell.hollow,
        })),
        Step::Pull(pb::Pull { version_number: vn, offset }) => Message::Transfer(Transfer::Pull { vn, offset }),
        Step::Chunk(pb::Chunk { version_number: vn, offset, size, bytes }) => {
            Message::Transfer(Transfer::Chunk { vn, offset, size, bytes })
        }
        Step::Spoiled(pb::Spoiled { version_number: vn }) => Message::Transfer(Transfer::Spoiled { vn }),
        Step::WantSnapshot(pb::WantSnapshot { least }) => Message::Transfer(Transfer::Want { least }),
        Step::HaveSnapshot(pb::HaveSnapshot { version_number: vn }) => Message::Transfer(Transfer::Have { vn }),
        Step::HashSlice(pb::HashSlice { serial, version_number: vn, revision, from, to }) => {
            Message::Compare(Compare::Ask { serial, vn, revision, from, to })
        }
        Step::Digest(pb::Digest { serial, sha256 }) => Message::Compare(Compare::Digest { serial, digest: sha256 }),
        Step::Outvoted(pb::Outvoted { serial, by }) => Message::Compare(Compare::Outvoted { serial, by: SiteId(by) }),
    })
}
