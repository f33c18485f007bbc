//! The cluster file: sites, the network between them, and a policy for each keyspace.

mod keyspace;
mod parse;
mod probability;
mod spec;
mod table;
#[cfg(test)]
mod tests;
pub(crate) mod text;
pub(crate) mod write;

pub use probability::Probability;
pub(crate) use spec::{Limits, SiteAddress, Spec};

use crate::quorum::{MAX_SITES, Policy};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The keyspace that every cluster has, and that clients reach unless they name another.
pub const DEFAULT_KEYSPACE: &str = "default";
/// The most sites in a file. Only the planner takes more than [`MAX_SITES`].
pub const MAX_FILE_SITES: usize = 2000;
/// The most keyspaces in a cluster.
pub const MAX_KEYSPACES: usize = 256;

/// A fault in a file that a user wrote, with its place and its cure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}{}: {message}", line.map(|line| format!(":{line}")).unwrap_or_default())]
#[non_exhaustive]
pub struct ConfigError {
    /// The name of the file.
    pub file: String,
    /// The line, counted from 1.
    pub line: Option<usize>,
    /// The cause and the cure.
    pub message: String,
}

impl ConfigError {
    pub(crate) fn new(file: &str, line: Option<usize>, message: impl Into<String>) -> ConfigError {
        ConfigError { file: file.to_owned(), line, message: message.into() }
    }
}

/// A checked cluster file.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ClusterFile {
    /// The cluster's name, which ties data folders to it.
    pub name: Option<String>,
    /// The sites, in rank order.
    pub sites: Vec<Site>,
    /// Groups of sites that fail together.
    pub zones: Vec<Zone>,
    /// The network. With no links, every pair of sites has a perfect one.
    pub links: Vec<Link>,
    /// The keyspaces by name. `default` is present unless there are too many sites to run.
    pub keyspaces: BTreeMap<String, Keyspace>,
    pub(crate) tls: Option<TlsSettings>,
    pub(crate) file: String,
    pub(crate) text: String,
}

/// One `[[site]]`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Site {
    /// The name.
    pub name: String,
    /// `host:port` for clients.
    pub client: Option<String>,
    /// `host:port` for other sites.
    pub peer: Option<String>,
    /// The share of time that it is up while its zone is, given or worked out from `rates`.
    pub availability: Option<Probability>,
    /// Mean time to failure and mean time to repair.
    pub rates: Option<(Duration, Duration)>,
    /// Its place in [`ClusterFile::zones`].
    pub zone: Option<usize>,
    pub(crate) line: usize,
}

/// Sites that fail as a whole.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Zone {
    /// The name.
    pub name: String,
    /// Absent if the zone is only named by its sites.
    pub availability: Option<Probability>,
}

/// One `[[link]]`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Places in [`ClusterFile::sites`].
    pub between: (usize, usize),
    /// The share of time that it works.
    pub availability: Probability,
}

/// One `[keyspace.NAME]`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Keyspace {
    /// The sites that hold copies, as places in [`ClusterFile::sites`], in the keyspace's rank order.
    pub holders: Vec<usize>,
    /// The policy over `holders`.
    pub policy: Policy,
    pub(crate) limits: Limits,
    /// Client addresses that serve this keyspace alone, by site name.
    pub(crate) clients: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TlsSettings {
    pub folder: PathBuf,
    pub require_client_certs: bool,
}

impl ClusterFile {
    /// Reads and checks a file in UTF-8 or UTF-16.
    pub fn load(path: impl AsRef<Path>) -> Result<ClusterFile, ConfigError> {
        let path = path.as_ref();
        let mut cluster = parse::cluster(&path.display().to_string(), &text::read(path)?)?;
        if let (Some(tls), Some(parent)) = (&mut cluster.tls, path.parent()) {
            tls.folder = parent.join(&tls.folder);
        }
        Ok(cluster)
    }

    /// Checks the text of a file.
    pub fn parse(text: &str) -> Result<ClusterFile, ConfigError> {
        let file = "cluster file";
        parse::cluster(file, &text::decode(file, text.as_bytes())?)
    }

    /// The names of the sites, in rank order.
    pub fn site_names(&self) -> Vec<String> {
        self.sites.iter().map(|site| site.name.clone()).collect()
    }

    /// The place of the site with this name, in any letter case.
    pub(crate) fn site_index(&self, name: &str) -> Result<usize, String> {
        self.sites.iter().position(|site| site.name.eq_ignore_ascii_case(name.trim())).ok_or_else(|| {
            let known: Vec<String> = self.site_names().into_iter().take(MAX_SITES).collect();
            format!("there is no site {name:?}; the sites are {}", known.join(", "))
        })
    }

    pub(crate) fn keyspace(&self, name: &str) -> Result<&Keyspace, ConfigError> {
        self.keyspaces.get(&name.to_ascii_lowercase()).ok_or_else(|| match self.keyspaces.len() {
            0 => self.too_many_sites(),
            _ => {
                let known: Vec<&str> = self.keyspaces.keys().map(String::as_str).collect();
                self.error(None, format!("there is no keyspace {name:?}; the file has {}", known.join(", ")))
            }
        })
    }

    /// Every site's addresses, which serving needs and planning does not.
    pub(crate) fn addresses(&self) -> Result<Vec<SiteAddress>, ConfigError> {
        if self.sites.len() > MAX_SITES {
            return Err(self.too_many_sites());
        }
        let address = |site: &Site| match (&site.client, &site.peer) {
            (Some(client), Some(peer)) => {
                Ok(SiteAddress { name: site.name.clone(), client: client.clone(), peer: peer.clone() })
            }
            _ => Err(self.error(
                Some(site.line),
                format!(
                    "site {} cannot run without addresses; add client = \"host:port\" and peer = \"host:port\"",
                    site.name
                ),
            )),
        };
        self.sites.iter().map(address).collect()
    }

    /// What a running cluster needs to know of each keyspace.
    pub(crate) fn specs(&self) -> Result<BTreeMap<String, Spec>, ConfigError> {
        let sites = self.addresses()?;
        let spec = |keyspace: &Keyspace| Spec {
            sites: sites.clone(),
            holders: keyspace.holders.iter().map(|&site| self.sites[site].name.clone()).collect(),
            policy: keyspace.policy.clone(),
            limits: keyspace.limits,
            clients: keyspace.clients.clone(),
        };
        Ok(self.keyspaces.iter().map(|(name, keyspace)| (name.clone(), spec(keyspace))).collect())
    }

    pub(crate) fn error(&self, line: Option<usize>, message: impl Into<String>) -> ConfigError {
        ConfigError::new(&self.file, line, message)
    }

    fn too_many_sites(&self) -> ConfigError {
        self.error(
            None,
            format!("a cluster runs at most {MAX_SITES} sites and this file has {}; list fewer", self.sites.len()),
        )
    }
}

/// Names end up in paths, certificates, headers and metrics, so they are kept plain.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let plain = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.ends_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
    };
    if name.len() <= 63 && name.split('.').all(plain) {
        return Ok(());
    }
    Err(format!("{name:?} cannot be a name; use up to 63 letters a-z and digits, with '-', '_' or '.' between them"))
}

/// The `host:port` of an address that may be written as a URL.
pub(crate) fn without_scheme(address: &str) -> &str {
    address.trim_start_matches("http://").trim_start_matches("https://").trim_end_matches('/')
}

/// Splits `host:port`, where the host may be an IPv6 address in brackets.
pub(crate) fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok().then_some(inner)?,
        None => (!host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)))
            .then_some(host)?,
    };
    Some((host, port.parse().ok().filter(|&port| port != 0)?))
}
