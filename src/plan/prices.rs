//! A price list, as a spreadsheet saves it.

use crate::config::{ConfigError, Probability, text};
use std::path::Path;

/// One kind of server that can be bought.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ServerType {
    /// Its name.
    pub name: String,
    /// The share of time that it is up.
    pub availability: Probability,
    /// What one costs.
    pub price: f64,
}

const COLUMNS: [&[&str]; 3] = [&["name", "type", "server", "model"], &["availability", "uptime"], &["price", "cost"]];

/// Reads a CSV file with the columns `name`, `availability` and `price`, in any order, among any others.
pub fn read_prices(path: impl AsRef<Path>) -> Result<Vec<ServerType>, ConfigError> {
    parse(&path.as_ref().display().to_string(), &text::read(path.as_ref())?)
}

pub(super) fn parse(file: &str, text: &str) -> Result<Vec<ServerType>, ConfigError> {
    let is_filler = |line: &str| {
        line.trim_matches([' ', '\t', ',', ';']).is_empty()
            || line.starts_with('#')
            || line.to_lowercase().starts_with("sep=")
    };
    // Titles may stand above the row that names the columns.
    let is_head = |line: &str| {
        COLUMNS.iter().all(|names| names.iter().any(|name| line.to_lowercase().contains(name)))
            && line.contains([',', ';', '\t', '|'])
    };
    let lines = || text.lines().enumerate().filter(|(_, line)| !is_filler(line));
    let (above, head) = lines().find(|(_, line)| is_head(line)).or(lines().next()).unwrap_or((0, ""));
    let delimiter = [b'|', b'\t', b';', b',']
        .into_iter()
        .max_by_key(|&mark| head.bytes().filter(|&byte| byte == mark).count())
        .unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    let (mut columns, mut types): (Option<([usize; 3], bool, usize)>, _) = (None, Vec::new());
    for record in reader.records() {
        let record = record.map_err(|error| ConfigError::new(file, None, format!("it is not CSV: {error}")))?;
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let blank_lines = text.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        let line = record.position().map_or(0, |position| position.line() as usize + blank_lines);
        let error = |why: String| ConfigError::new(file, Some(line), why);
        let cells: Vec<&str> = record.iter().map(|cell| cell.trim_matches('"')).collect();
        if line <= above || is_filler(&cells.concat()) {
            continue;
        }
        let Some(([name, availability, price], percent, width)) = columns else {
            let found = header(&cells).map_err(error)?;
            columns = Some((found, cells[found[1]].contains('%'), cells.len()));
            continue;
        };
        if cells.len() <= name.max(availability).max(price) || cells.iter().skip(width).any(|cell| !cell.is_empty()) {
            return Err(error(format!(
                "this row has {} cells and the header {width}; quote any cell that holds a separator",
                cells.len()
            )));
        }
        match (cells[name].to_lowercase().as_str(), cells[availability]) {
            // A row of units, or a sum.
            ("" | "total" | "sum", "") => continue,
            ("", _) => return Err(error("this row has no name; give each type of server one".to_owned())),
            _ => {}
        }
        let availability =
            format!("{}{}", cells[availability], if percent && !cells[availability].ends_with('%') { "%" } else { "" });
        let (availability, price) =
            (availability.parse().map_err(error)?, amount(cells[price], delimiter).map_err(error)?);
        types.push(ServerType { name: cells[name].replace(char::is_control, " "), availability, price });
    }
    if types.is_empty() {
        return Err(ConfigError::new(
            file,
            None,
            "it lists no servers; write name,availability,price and then a row for each type",
        ));
    }
    Ok(types)
}

fn header(cells: &[&str]) -> Result<[usize; 3], String> {
    let column = |names: &[&str]| {
        let has = |cell: &str, name: &str| {
            cell.split(|c: char| !c.is_alphabetic()).any(|word| word.eq_ignore_ascii_case(name))
        };
        let matching = |name: &&str| -> Vec<usize> { (0..cells.len()).filter(|&at| has(cells[at], name)).collect() };
        match names.iter().map(matching).find(|found| !found.is_empty()).as_deref() {
            Some(&[only]) => Ok(only),
            Some(_) => Err(format!("more than one column could be the {}; rename or remove the others", names[0])),
            None => Err(format!(
                "no column is called {}; the first row must name the columns name, availability and price",
                names[0]
            )),
        }
    };
    Ok([column(COLUMNS[0])?, column(COLUMNS[1])?, column(COLUMNS[2])?])
}

/// Reads `1200`, `$1,200.50` or `1.200,50 €`. Between commas, a point is a decimal point.
fn amount(cell: &str, delimiter: u8) -> Result<f64, String> {
    let bare = ["USD", "EUR", "GBP", "CHF"].iter().fold(cell.to_uppercase(), |text, code| text.replace(code, ""));
    let digits: String = bare.chars().filter(|c| !c.is_whitespace() && !"$€£¥₹'".contains(*c)).collect();
    let marks: Vec<(usize, &str)> = digits.match_indices(['.', ',']).collect();
    let decimal = match marks[..] {
        [(at, mark)] if digits.len() - at == 4 && (1..=3).contains(&at) && !digits.starts_with('0') => {
            match delimiter {
                b',' => (mark == ".").then_some(at),
                _ => {
                    return Err(format!(
                        "the price {cell:?} could have a decimal mark or a thousands mark; write it with no thousands mark, or with two decimals"
                    ));
                }
            }
        }
        [.., (_, before), (_, last)] if before == last => None,
        _ => marks.last().map(|mark| mark.0),
    };
    let plain: String = digits
        .char_indices()
        .filter_map(|(at, c)| if Some(at) == decimal { Some('.') } else { (!".,".contains(c)).then_some(c) })
        .collect();
    plain
        .parse()
        .ok()
        .filter(|price: &f64| (0.0..1e100).contains(price))
        .ok_or_else(|| format!("{cell:?} is not a price; write a number such as 1200.50"))
}
