//! Typed access to TOML values, with a line for every fault.

use super::{ConfigError, Probability};
use std::ops::Range;
use std::time::Duration;
use toml_edit::{Item, TableLike, Value};

pub struct Source<'a> {
    file: &'a str,
    text: &'a str,
    line_ends: Vec<usize>,
}

impl<'a> Source<'a> {
    pub fn new(file: &'a str, text: &'a str) -> Source<'a> {
        Source { file, text, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() }
    }
}

#[derive(Clone, Copy)]
enum Node<'a> {
    Value(&'a Value),
    Table(&'a dyn TableLike),
    Tables(&'a toml_edit::ArrayOfTables),
}

/// A value, and the key and place that it has in the file.
#[derive(Clone)]
pub struct Field<'a> {
    source: &'a Source<'a>,
    node: Node<'a>,
    span: Range<usize>,
    pub key: &'a str,
}

/// A table whose keys are all known and given once, in any letter case.
pub struct Table<'a> {
    pub place: Field<'a>,
    fields: Vec<(&'static str, Field<'a>)>,
}

impl<'a> Field<'a> {
    pub fn root(source: &'a Source<'a>, table: &'a toml_edit::Table) -> Field<'a> {
        Field { source, node: Node::Table(table), span: 0..0, key: "the file" }
    }

    pub fn line(&self) -> usize {
        1 + self.source.line_ends.partition_point(|&end| end < self.span.start)
    }

    pub fn error(&self, message: impl Into<String>) -> ConfigError {
        ConfigError::new(self.source.file, Some(self.line()), message)
    }

    fn expected(&self, what: &str) -> ConfigError {
        self.error(format!("{} must be {what}", self.key))
    }

    fn child(&self, key: &'a str, node: Node<'a>, span: Option<Range<usize>>) -> Field<'a> {
        Field { source: self.source, node, span: span.unwrap_or(self.span.clone()), key }
    }

    /// The entries of a table whose keys the user chooses.
    pub fn entries(&self) -> Result<Vec<Field<'a>>, ConfigError> {
        let table: &dyn TableLike = match self.node {
            Node::Table(table) => table,
            Node::Value(Value::InlineTable(table)) => table,
            _ => return Err(self.expected("a table: one pair of brackets, or { key = value }")),
        };
        let entry = |(key, item): (&'a str, &'a Item)| {
            let node = match item {
                Item::Value(value) => Node::Value(value),
                Item::Table(table) => Node::Table(table),
                Item::ArrayOfTables(tables) => Node::Tables(tables),
                Item::None => return None,
            };
            Some(self.child(key, node, item.span().or_else(|| table.key(key)?.span())))
        };
        Ok(table.iter().filter_map(entry).collect())
    }

    pub fn table(&self, known: &[&'static str]) -> Result<Table<'a>, ConfigError> {
        let mut fields: Vec<(&'static str, Field<'a>)> = Vec::new();
        for field in self.entries()? {
            let key = field.key.trim().to_ascii_lowercase().replace('-', "_");
            let Some(&key) = known.iter().find(|&&known| known == key) else {
                return Err(field.error(format!(
                    "unknown key {:?}; {} takes {}",
                    field.key,
                    self.key,
                    known.join(", ")
                )));
            };
            if fields.iter().any(|(seen, _)| *seen == key) {
                return Err(field.error(format!("{key} is spelled in two ways; write {key} throughout, once a table")));
            }
            fields.push((key, field));
        }
        Ok(Table { place: self.clone(), fields })
    }

    pub fn list(&self) -> Result<Vec<Field<'a>>, ConfigError> {
        match self.node {
            Node::Tables(tables) => Ok(tables.iter().map(|t| self.child(self.key, Node::Table(t), t.span())).collect()),
            Node::Value(Value::Array(values)) => {
                Ok(values.iter().map(|value| self.child(self.key, Node::Value(value), value.span())).collect())
            }
            Node::Table(_) => Err(self.expected(&format!("written [[{}]], with two pairs of brackets", self.key))),
            Node::Value(_) => Err(self.expected("a list in [brackets]")),
        }
    }

    /// A string, or the digits of a number as they were typed.
    pub fn text(&self) -> Result<String, ConfigError> {
        match self.node {
            Node::Value(Value::String(text)) => Ok(text.value().trim().to_owned()),
            Node::Value(Value::Integer(number)) => Ok(number.value().to_string()),
            Node::Value(Value::Float(_)) => Ok(self.source.text.get(self.span.clone()).unwrap_or("").replace('_', "")),
            _ => Err(self.expected("a number or text in quotes")),
        }
    }

    pub fn read<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, ConfigError> {
        parse(&self.text()?).map_err(|why| self.error(format!("{}: {why}", self.key)))
    }

    pub fn count<T: std::str::FromStr>(&self) -> Result<T, ConfigError> {
        self.read(|text| {
            let whole = text.strip_suffix(".0").unwrap_or(text);
            whole.parse().map_err(|_| format!("{text} will not do; give a whole number, not negative and not huge"))
        })
    }

    pub fn flag(&self) -> Result<bool, ConfigError> {
        match self.node {
            Node::Value(Value::Boolean(flag)) => Ok(*flag.value()),
            _ => self.text()?.to_ascii_lowercase().parse().map_err(|_| self.expected("true or false")),
        }
    }

    pub fn probability(&self) -> Result<Probability, ConfigError> {
        self.read(str::parse)
    }

    pub fn duration(&self) -> Result<Duration, ConfigError> {
        self.read(|text| {
            if text.ends_with('M') {
                return Err(format!("{text:?} could be minutes or months; write min or months"));
            }
            let time = humantime::parse_duration(&text.to_ascii_lowercase()).ok().filter(|time| !time.is_zero());
            time.ok_or_else(|| format!("{text:?} is not a time above zero with a unit, such as \"720h\" or \"30min\""))
        })
    }
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&Field<'a>> {
        self.fields.iter().find(|(name, _)| *name == key).map(|(_, field)| field)
    }

    pub fn need(&self, key: &str) -> Result<&Field<'a>, ConfigError> {
        self.get(key).ok_or_else(|| self.place.error(format!("{} has no {key}; add {key} = ...", self.place.key)))
    }

    pub fn maybe<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T, ConfigError>,
    ) -> Result<Option<T>, ConfigError> {
        self.get(key).map(read).transpose()
    }
}

/// Reads `4096`, `64KiB` or `2 GB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let units = ["b", "kb", "mb", "gb", "tb"].into_iter().zip(0..).map(|(unit, power)| (unit, 1000f64.powi(power)));
    let binary = ["", "kib", "mib", "gib", "tib"].into_iter().zip(0..).map(|(unit, power)| (unit, 1024f64.powi(power)));
    let scale = units.chain(binary).find(|(name, _)| *name == unit).map(|(_, scale)| scale);
    let bytes = number.trim().parse::<f64>().ok().zip(scale).map(|(number, scale)| number * scale);
    let bytes = bytes.filter(|bytes| (1.0..1e18).contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or_else(|| format!("{text:?} is not a size such as \"512MiB\" or \"2GB\""))
}
