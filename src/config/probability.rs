//! Probabilities that keep their precision next to 1.

use std::time::Duration;

/// A probability and its complement, each to full precision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probability {
    up: f64,
    down: f64,
}

impl Probability {
    /// Certainty.
    pub const ONE: Probability = Probability { up: 1.0, down: 0.0 };

    /// The probability `up`, if it lies in 0..=1.
    pub fn new(up: f64) -> Option<Probability> {
        (0.0..=1.0).contains(&up).then_some(Probability { up, down: 1.0 - up })
    }

    /// The share of `up` in `up + down`, for two weights that are not both zero.
    pub(crate) fn from_odds(up: f64, down: f64) -> Probability {
        Probability { up: up / (up + down), down: down / (up + down) }
    }

    pub(crate) fn from_rates((mttf, mttr): (Duration, Duration)) -> Probability {
        Probability::from_odds(mttf.as_secs_f64(), mttr.as_secs_f64())
    }

    /// The probability itself.
    pub fn up(self) -> f64 {
        self.up
    }

    /// One minus the probability.
    pub fn down(self) -> f64 {
        self.down
    }
}

impl std::str::FromStr for Probability {
    type Err = String;

    /// Reads `0.999`, `99.9%` or `99,9 %`.
    fn from_str(text: &str) -> Result<Probability, String> {
        let text = text.trim();
        let (digits, shift) = text.strip_suffix('%').map_or((text, 0), |digits| (digits.trim_end(), 2));
        let digits = digits.replace(',', ".");
        let number = digits.parse::<f64>().ok().filter(|number| !number.is_nan());
        let number =
            number.ok_or_else(|| format!("{text:?} is not a number; write a probability as 0.999 or \"99.9%\""))?;
        let rounded = Probability::new(number / 10f64.powi(shift as i32)).ok_or_else(|| {
            let cure = if shift == 0 && (1.0..=100.0).contains(&number) {
                format!("for a percentage write \"{text}%\"")
            } else {
                "write it as 0.999 or \"99.9%\"".to_owned()
            };
            format!("{text} is outside 0..1; {cure}")
        })?;
        // Taking the complement in decimal keeps nines that the float would drop.
        let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
        let exact = || {
            let scale = 10u128.checked_pow(u32::try_from(fraction.len()).ok()? + shift)?;
            let up: u128 = format!("{whole}{fraction}").parse().ok()?;
            Some(Probability { up: up as f64 / scale as f64, down: scale.checked_sub(up)? as f64 / scale as f64 })
        };
        Ok(exact().unwrap_or(rounded))
    }
}
