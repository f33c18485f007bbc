//! The end of a history, as far as it is in memory.

use super::*;
use std::collections::VecDeque;

/// Terms and rules are known back to the floor; records only back to the last one let go.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct History {
    /// The first known record of each term.
    terms: Vec<Freshness>,
    rulings: Vec<Ruling>,
    held: VecDeque<Record>,
    held_bytes: usize,
    last: Freshness,
    snapshot: Vn,
    floor: Vn,
}

impl History {
    pub fn starting_at(base: &Base) -> History {
        History {
            terms: vec![base.at],
            rulings: base.ruling.iter().cloned().collect(),
            held: VecDeque::new(),
            held_bytes: 0,
            last: base.at,
            snapshot: base.at.vn,
            floor: base.at.vn,
        }
    }

    pub fn last(&self) -> Freshness {
        self.last
    }

    /// The position of the newest durable snapshot.
    pub fn snapshot(&self) -> Vn {
        self.snapshot
    }

    /// The log can serve what follows this position, which lies between the last two snapshots.
    pub fn floor(&self) -> Vn {
        self.floor
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// The position of the oldest record in memory.
    pub fn held_from(&self) -> Vn {
        self.last.vn + 1 - self.held.len() as u64
    }

    /// The first known record of the term that `vn` is in.
    pub fn term_start(&self, vn: Vn) -> Option<Freshness> {
        let index = self.terms.partition_point(|start| start.vn <= vn).checked_sub(1)?;
        (vn <= self.last.vn).then(|| self.terms[index])
    }

    /// The name of the record at `vn`, or the default if that is out of reach.
    pub fn at(&self, vn: Vn) -> Freshness {
        self.term_start(vn).map(|start| Freshness { term: start.term, vn }).unwrap_or_default()
    }

    pub fn has(&self, record: Freshness) -> bool {
        self.term_start(record.vn).is_some_and(|start| start.term == record.term)
    }

    /// The records in memory from `vn` on.
    pub fn from(&self, vn: Vn) -> impl Iterator<Item = &Record> {
        self.held.range((vn.saturating_sub(self.held_from()) as usize).min(self.held.len())..)
    }

    /// The newest rule, committed or not.
    pub fn ruling(&self) -> Option<&Ruling> {
        self.rulings.last()
    }

    pub fn ruling_at(&self, vn: Vn) -> Option<&Ruling> {
        self.rulings.iter().rev().find(|ruling| ruling.at.vn <= vn)
    }

    pub fn push(&mut self, record: Record) {
        let at = Freshness { term: record.term, vn: self.last.vn + 1 };
        if at.term != self.last.term {
            self.terms.push(at);
        }
        if let Body::Rule(charter) = &record.body {
            self.rulings.push(Ruling { at, charter: charter.clone() });
        }
        self.held_bytes += record.size();
        self.held.push_back(record);
        self.last = at;
    }

    /// Drops what follows `vn`. It is uncommitted, and so still in memory.
    pub fn cut_after(&mut self, vn: Vn) {
        let keep = (vn + 1 - self.held_from()) as usize;
        self.held_bytes -= self.held.drain(keep..).map(|record| record.size()).sum::<usize>();
        self.last = self.at(vn);
        self.terms.retain(|start| start.vn <= vn);
        self.rulings.retain(|ruling| ruling.at.vn <= vn);
    }

    /// Lets go of records up to `vn` while more than `keep` bytes are held.
    pub fn release(&mut self, vn: Vn, keep: usize) {
        while self.held_bytes > keep && self.held_from() <= vn {
            let Some(record) = self.held.pop_front() else { break };
            self.held_bytes -= record.size();
        }
    }

    pub fn saved(&mut self, vn: Vn) {
        self.raise_floor(vn);
        self.snapshot = self.snapshot.max(vn);
    }

    /// Gives up the log as far as `vn`, or as far as the snapshot if that comes first.
    pub fn raise_floor(&mut self, vn: Vn) {
        self.floor = vn.clamp(self.floor, self.snapshot);
        let needed = self.floor.min(self.held_from() - 1);
        self.terms.drain(..self.terms.partition_point(|start| start.vn <= needed).saturating_sub(1));
        self.rulings.drain(..self.rulings.partition_point(|ruling| ruling.at.vn <= needed).saturating_sub(1));
    }
}
