//! Starts five sites, cuts the cluster twice, and heals it.
//!
//! ```sh
//! cargo build && QUORATE_BIN=target/debug/quorate cargo run --example partition
//! ```

use quorate::testkit::Cluster;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut cluster = Cluster::builder().sites(5).start()?;
    cluster.put("a", "colour", "red")?;

    cluster.partition(&[&["d", "e"]])?;
    cluster.wait_for_update_sites(&["a", "b", "c"])?;
    cluster.partition(&[&["a", "b"], &["c"]])?;
    cluster.put("a", "colour", "blue")?;
    println!("Two of five sites took a write.");
    let refusal = cluster.put("d", "colour", "green").err().ok_or("a minority took a write")?;
    println!("Site d said: {refusal}");

    cluster.heal()?;
    cluster.wait_for_update_sites(&["a", "b", "c", "d", "e"])?;
    println!("After healing, site e reads {:?}.", cluster.get("e", "colour")?);
    Ok(())
}
