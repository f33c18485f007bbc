//! Reads keyspaces and their policies.

use super::parse::Addresses;
use super::table::{Field, Table, parse_size};
use super::*;
use crate::quorum::{Group, PolicyError, Scheme};

const WEIGHTED: &[&str] = &["votes", "read_quorum", "write_quorum"];
const ACCEPTANCE: &[&str] = &["write_sets", "read_sets"];
const OTHER: &[&str] = &["clients", "quota", "history_revisions", "history_size"];

/// The keys that make up a policy.
pub fn policy_keys() -> Vec<&'static str> {
    [&["scheme", "sites", "min_sites"], WEIGHTED, ACCEPTANCE].concat()
}

pub fn all(
    cluster: &ClusterFile,
    section: Option<&Field>,
    addresses: &mut Addresses,
) -> Result<BTreeMap<String, Keyspace>, ConfigError> {
    let mut keyspaces = BTreeMap::new();
    for field in section.map(Field::entries).transpose()?.unwrap_or_default() {
        if policy_keys().contains(&field.key) && field.entries().is_err() {
            return Err(field.error("a keyspace needs a name; write [keyspace.default] above this line"));
        }
        let name = field.key.to_ascii_lowercase();
        check_name(&name).map_err(|why| field.error(why))?;
        if keyspaces.insert(name.clone(), keyspace(cluster, &field, addresses)?).is_some() {
            return Err(field.error(format!("keyspace {name} is listed twice; remove one")));
        }
        if keyspaces.len() + usize::from(!keyspaces.contains_key(DEFAULT_KEYSPACE)) > MAX_KEYSPACES {
            return Err(field.error(format!("a cluster takes at most {MAX_KEYSPACES} keyspaces; list fewer")));
        }
    }
    if let Ok(policy) = Policy::uniform(Scheme::DynamicLinear, cluster.sites.len(), None) {
        let holders = (0..cluster.sites.len()).collect();
        let implied = Keyspace { holders, policy, limits: Limits::default(), clients: BTreeMap::new() };
        keyspaces.entry(DEFAULT_KEYSPACE.to_owned()).or_insert(implied);
    }
    Ok(keyspaces)
}

fn keyspace(cluster: &ClusterFile, field: &Field, addresses: &mut Addresses) -> Result<Keyspace, ConfigError> {
    let table = field.table(&[&policy_keys(), OTHER].concat())?;
    let scheme = table.maybe("scheme", |field| field.read(str::parse))?.unwrap_or(Scheme::DynamicLinear);
    for (keys, fits, owner) in [
        (WEIGHTED, scheme == Scheme::Weighted, "\"weighted\""),
        (ACCEPTANCE, scheme == Scheme::Acceptance, "\"acceptance\""),
        (&["min_sites"], scheme.is_dynamic(), "\"dynamic\" or \"dynamic-linear\""),
    ] {
        if let Some(stray) = keys.iter().find_map(|key| table.get(key)).filter(|_| !fits) {
            return Err(
                stray.error(format!("{} means nothing under {scheme}; remove it, or set scheme = {owner}", stray.key))
            );
        }
    }
    let mut holders =
        table.maybe("sites", |field| site_list(cluster, field))?.unwrap_or_else(|| (0..cluster.sites.len()).collect());
    let (policy, blamed) = match scheme {
        Scheme::Weighted => (weighted(cluster, &table, &mut holders)?, "write_quorum"),
        Scheme::Acceptance => {
            let write = groups(cluster, table.need("write_sets")?, &holders)?;
            let read = table.maybe("read_sets", |field| groups(cluster, field, &holders))?;
            (Policy::acceptance(holders.len(), &write, read.as_deref()), "write_sets")
        }
        _ => (Policy::uniform(scheme, holders.len(), table.maybe("min_sites", Field::count)?), "min_sites"),
    };
    let names: Vec<&str> = holders.iter().map(|&site| cluster.sites[site].name.as_str()).collect();
    let policy = policy.map_err(|error| table.get(blamed).unwrap_or(field).error(explain(&error, scheme, &names)))?;

    let mut clients = BTreeMap::new();
    for entry in table.maybe("clients", Field::entries)?.unwrap_or_default() {
        let site = cluster.site_index(entry.key).map_err(|why| entry.error(why))?;
        clients.insert(cluster.sites[site].name.clone(), addresses.claim(&entry)?);
    }
    let (usual, size) = (Limits::default(), |field: &Field| field.read(parse_size));
    let limits = Limits {
        quota: table.maybe("quota", size)?.unwrap_or(usual.quota),
        history_revisions: table.maybe("history_revisions", Field::count)?.unwrap_or(usual.history_revisions),
        history_size: table.maybe("history_size", size)?.unwrap_or(usual.history_size),
    };
    Ok(Keyspace { holders, policy, limits, clients })
}

fn explain(error: &PolicyError, scheme: Scheme, names: &[&str]) -> String {
    let PolicyError::Disjoint { read, write } = error else { return error.to_string() };
    let cure = match scheme {
        Scheme::Weighted => "make read_quorum + write_quorum more than the sum of the votes",
        _ => "make every reading group share a site with every writing group",
    };
    let (read, write) = (read.names(names).join(", "), write.names(names).join(", "));
    format!("the quorums do not intersect: {{{read}}} could read while {{{write}}} writes; {cure}")
}

/// Also drops the sites with no votes from `holders`.
fn weighted(
    cluster: &ClusterFile,
    table: &Table,
    holders: &mut Vec<usize>,
) -> Result<Result<Policy, PolicyError>, ConfigError> {
    let mut votes: BTreeMap<usize, u32> = BTreeMap::new();
    for entry in table.need("votes")?.entries()? {
        let site = cluster.site_index(entry.key).map_err(|why| entry.error(why))?;
        let count = entry.count()?;
        if count > 0 {
            rank(cluster, holders, site, &entry)?;
        }
        if votes.insert(site, count).is_some() {
            return Err(entry.error(format!("site {} is given votes twice; remove one", entry.key)));
        }
    }
    holders.retain(|site| votes.get(site).is_some_and(|&count| count > 0));
    let (read, write) = (table.need("read_quorum")?.count()?, table.need("write_quorum")?.count()?);
    Ok(Policy::weighted(holders.iter().map(|site| votes[site]).collect(), read, write))
}

fn groups(cluster: &ClusterFile, field: &Field, holders: &[usize]) -> Result<Vec<Group>, ConfigError> {
    let group = |field: &Field| {
        site_list(cluster, field)?
            .into_iter()
            .try_fold(Group::EMPTY, |group, site| Ok(group.with(rank(cluster, holders, site, field)?)))
    };
    field.list()?.iter().map(group).collect()
}

fn rank(cluster: &ClusterFile, holders: &[usize], site: usize, field: &Field) -> Result<usize, ConfigError> {
    holders.iter().position(|&holder| holder == site).ok_or_else(|| {
        field.error(format!("site {} is not among this keyspace's sites; add it there", cluster.sites[site].name))
    })
}

pub fn site_list(cluster: &ClusterFile, field: &Field) -> Result<Vec<usize>, ConfigError> {
    let mut sites = Vec::new();
    for item in field.list()? {
        let site = item.read(|name| cluster.site_index(name))?;
        if sites.contains(&site) {
            return Err(
                item.error(format!("site {} stands twice in {}; remove one", cluster.sites[site].name, field.key))
            );
        }
        sites.push(site);
    }
    Ok(sites)
}
