//! Reads sites, zones and links.

use super::table::{Field, Source, Table};
use super::*;
use std::collections::HashMap;

pub fn cluster(file: &str, text: &str) -> Result<ClusterFile, ConfigError> {
    let text = quote_units(text);
    let document = toml_edit::Document::parse(text.as_str()).map_err(|error| {
        let line = error.span().map(|span| text::line_at(text.as_bytes(), span.start));
        ConfigError::new(file, line, format!("not valid TOML: {}", error.message().trim()))
    })?;
    let source = Source::new(file, &text);
    let root = Field::root(&source, document.as_table()).table(&["name", "site", "zone", "link", "keyspace", "tls"])?;
    let mut cluster = ClusterFile {
        name: root.maybe("name", name)?,
        sites: Vec::new(),
        zones: Vec::new(),
        links: Vec::new(),
        keyspaces: BTreeMap::new(),
        tls: root.maybe("tls", tls)?,
        file: file.to_owned(),
        text: text.clone(),
    };
    let listed = |key: &str| root.maybe(key, Field::list).map(Option::unwrap_or_default);
    for field in listed("zone")? {
        zone(&mut cluster, &field)?;
    }
    let (mut addresses, zones_declared) = (Addresses::default(), !cluster.zones.is_empty());
    for field in listed("site")? {
        site(&mut cluster, &field, &mut addresses, zones_declared)?;
    }
    if cluster.sites.is_empty() {
        return Err(cluster.error(None, "there are no sites; add a [[site]] with name = \"a\""));
    }
    for field in listed("link")? {
        link(&mut cluster, &field)?;
    }
    cluster.keyspaces = keyspace::all(&cluster, root.get("keyspace"), &mut addresses)?;
    Ok(cluster)
}

/// People write `availability = 99.9%` and `mttr = 4h`. TOML wants quotes, and nothing else could be meant.
fn quote_units(text: &str) -> String {
    let quote = |line: &str| {
        let (key, rest) = line.split_once('=')?;
        let value = rest.split('#').next()?.trim();
        let has_unit = value.starts_with(|c: char| c.is_ascii_digit())
            && value.ends_with(|c: char| c == '%' || c.is_ascii_alphabetic())
            && value.chars().all(|c| c.is_ascii_alphanumeric() || " .,%".contains(c))
            && !value.starts_with("0x");
        let plain_key = key.trim().chars().all(|c| c.is_ascii_alphabetic() || "_-".contains(c));
        (has_unit && plain_key).then(|| format!("{key}={}", rest.replacen(value, &format!("\"{value}\""), 1)))
    };
    text.split_inclusive('\n').map(|line| quote(line).unwrap_or_else(|| line.to_owned())).collect()
}

fn name(field: &Field) -> Result<String, ConfigError> {
    field.read(|name| check_name(name).map(|()| name.to_owned()))
}

fn tls(field: &Field) -> Result<TlsSettings, ConfigError> {
    let table = field.table(&["folder", "require_client_certs"])?;
    Ok(TlsSettings {
        folder: table.need("folder")?.text()?.into(),
        require_client_certs: table.maybe("require_client_certs", Field::flag)?.unwrap_or(false),
    })
}

fn zone_index(cluster: &ClusterFile, name: &str) -> Option<usize> {
    cluster.zones.iter().position(|zone| zone.name.to_lowercase() == name.to_lowercase())
}

fn zone(cluster: &mut ClusterFile, field: &Field) -> Result<(), ConfigError> {
    let table = field.table(&["name", "availability"])?;
    let name = table.need("name")?.text()?;
    if zone_index(cluster, &name).is_some() {
        return Err(table.need("name")?.error(format!("zone {name:?} is listed twice; remove one")));
    }
    if cluster.zones.len() == MAX_FILE_SITES {
        return Err(field.error(format!("a file takes at most {MAX_FILE_SITES} zones; list fewer")));
    }
    cluster.zones.push(Zone { name, availability: table.maybe("availability", Field::probability)? });
    Ok(())
}

fn site(
    cluster: &mut ClusterFile,
    field: &Field,
    addresses: &mut Addresses,
    zones_declared: bool,
) -> Result<(), ConfigError> {
    if cluster.sites.len() == MAX_FILE_SITES {
        return Err(field.error(format!("a file takes at most {MAX_FILE_SITES} sites; list fewer")));
    }
    let table = field.table(&["name", "client", "peer", "availability", "mttf", "mttr", "zone"])?;
    let name = name(table.need("name")?)?;
    if let Some(twin) = cluster.sites.iter().find(|site| site.name.eq_ignore_ascii_case(&name)) {
        let message = format!("site {name} is already listed on line {}; give each site its own name", twin.line);
        return Err(table.need("name")?.error(message));
    }
    let rates = rates(&table)?;
    let zone = table.maybe("zone", |field| {
        let name = field.text()?;
        match zone_index(cluster, &name) {
            Some(zone) => Ok(zone),
            None if zones_declared => {
                Err(field.error(format!("there is no zone {name:?}; add a [[zone]] with that name")))
            }
            None => {
                cluster.zones.push(Zone { name, availability: None });
                Ok(cluster.zones.len() - 1)
            }
        }
    })?;
    cluster.sites.push(Site {
        name,
        client: table.maybe("client", |field| addresses.claim(field))?,
        peer: table.maybe("peer", |field| addresses.claim(field))?,
        availability: table.maybe("availability", Field::probability)?.or(rates.map(Probability::from_rates)),
        rates,
        zone,
        line: field.line(),
    });
    Ok(())
}

fn rates(site: &Table) -> Result<Option<(Duration, Duration)>, ConfigError> {
    if site.get("mttf").or(site.get("mttr")).is_none() {
        return Ok(None);
    }
    if let Some(field) = site.get("availability") {
        return Err(field.error("give either availability, or mttf and mttr, which imply it"));
    }
    Ok(Some((site.need("mttf")?.duration()?, site.need("mttr")?.duration()?)))
}

fn link(cluster: &mut ClusterFile, field: &Field) -> Result<(), ConfigError> {
    let table = field.table(&["between", "availability"])?;
    let ends = table.need("between")?;
    let [a, b] = keyspace::site_list(cluster, ends)?[..] else {
        return Err(ends.error("a link joins two sites; write between = [\"a\", \"b\"]"));
    };
    let availability = table.maybe("availability", Field::probability)?.unwrap_or(Probability::ONE);
    cluster.links.push(Link { between: (a, b), availability });
    Ok(())
}

/// The addresses given so far, each with its line.
#[derive(Default)]
pub struct Addresses(HashMap<(String, u16), usize>);

impl Addresses {
    pub fn claim(&mut self, field: &Field) -> Result<String, ConfigError> {
        let text = field.text()?.to_ascii_lowercase();
        let address = without_scheme(&text);
        let Some((host, port)) = split_address(address) else {
            return Err(field.error(format!("{text:?} is not an address; write host:port, such as \"127.0.0.1:2379\"")));
        };
        if host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_unspecified()) {
            return Err(field.error(format!(
                "others cannot dial {address}; give the site's own address here, and bind with `quorate serve --listen {host}`"
            )));
        }
        let host = if host == "localhost" { "127.0.0.1" } else { host };
        match self.0.insert((host.to_owned(), port), field.line()) {
            Some(line) => Err(field.error(format!("{address} is already used on line {line}; choose another port"))),
            None => Ok(address.to_owned()),
        }
    }
}
