//! Linearizability of one register at a time, decided by porcupine.

use super::{Micros, Violation};
use porcupine_rs::{CheckResult, Model, Operation};
use std::collections::HashMap;
use std::time::Duration;

/// What a register holds. Each value is written at most once, and 0 is absence.
pub type Value = u64;
/// Read from a pair of keys that differ. Nobody writes it, so no order of operations explains it.
pub const TORN: Value = Value::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Read(Value),
    Write(Value),
    Swap { from: Value, to: Value },
}

#[derive(Clone, Copy, Debug)]
pub struct Timed {
    pub step: Step,
    pub called: Micros,
    /// None if the outcome is unknown: the step may take effect at any later time, or never.
    pub returned: Option<Micros>,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Value;
    type Op = Step;
    type Metadata = ();

    fn init() -> Value {
        0
    }

    fn step(state: &Value, step: &Step) -> (bool, Value) {
        match *step {
            Step::Read(value) => (value == *state, *state),
            Step::Write(value) => (true, value),
            Step::Swap { from, to } => (from == *state, to),
        }
    }
}

pub fn check(name: &str, steps: &[Timed], patience: Duration) -> Result<(), Violation> {
    let mut first_seen: HashMap<Value, Micros> = HashMap::new();
    for timed in steps {
        if let (Step::Read(value) | Step::Swap { from: value, .. }, Some(time)) = (timed.step, timed.returned) {
            first_seen.entry(value).and_modify(|first| *first = time.min(*first)).or_insert(time);
        }
    }
    // Values are unique, so an unknown write that nobody saw may as well never have happened, and one
    // that was seen happened before that. Only unknown deletions stay open to the end.
    let settled = |timed: &Timed| match (timed.returned, timed.step) {
        (Some(time), _) => Some(time),
        (None, Step::Write(0)) => Some(i64::MAX as Micros),
        (None, Step::Write(value) | Step::Swap { to: value, .. }) => {
            first_seen.get(&value).map(|&seen| seen.max(timed.called))
        }
        (None, Step::Read(_)) => None,
    };
    let operation = |timed: &Timed| {
        let (call_time, return_time) = (timed.called as i64, settled(timed)? as i64);
        Some(Operation::<Register> { client_id: None, call_time, return_time, op: timed.step, metadata: None })
    };
    let operations: Vec<Operation<Register>> = steps.iter().filter_map(operation).collect();
    match porcupine_rs::check_operations_timeout(&operations, patience) {
        CheckResult::Ok => Ok(()),
        CheckResult::Illegal => {
            let line = |timed: &Timed| {
                let end = timed.returned.map_or("unknown".to_owned(), |time| format!("{:.3}", time as f64 / 1e3));
                format!("\n  {:.3} ms to {end}: {:?}", timed.called as f64 / 1e3, timed.step)
            };
            Err(Violation(format!(
                "the history of {name} is not linearizable:{}",
                steps.iter().map(line).collect::<String>()
            )))
        }
        CheckResult::Unknown => {
            Err(Violation(format!("the check of {name} did not finish in {patience:?}, so nothing is shown")))
        }
    }
}
