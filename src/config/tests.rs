use super::*;
use crate::quorum::Scheme;

const THREE: &str = "[[site]]\nname = \"a\"\n[[site]]\nname = \"b\"\n[[site]]\nname = \"c\"\n";

#[test]
fn faults_are_named_with_their_line() {
    let weighted = "[keyspace.default]\nscheme = \"weighted\"\nvotes = { a = 1, b = 1, c = 1 }\nread_quorum = 1\n";
    for (rest, line, words) in [
        (format!("{weighted}write_quorum = 2"), 11, "{a} could read while {b, c} writes"),
        (format!("{weighted}write_quorum = 4"), 11, "choose from 1 to 3"),
        (
            "[keyspace.x]\nscheme = \"acceptance\"\nwrite_sets = [[\"a\"], [\"c\"]]".into(),
            9,
            "{a} could read while {c}",
        ),
        ("colour = 1".into(), 7, "unknown key \"colour\""),
        ("[[site]]\nname = \"A\"".into(), 8, "already listed on line 1"),
        ("client = \"localhost:1\"\npeer = \"127.0.0.1:1\"".into(), 8, "already used on line 7"),
        ("[keyspace.x]\nsites = [\"a\",\n\"z\"]".into(), 9, "there is no site \"z\""),
        ("[keyspace.x]\nsites = [\"a\", \"a\"]".into(), 8, "stands twice"),
        ("[keyspace.x]\nmin_sites = 4".into(), 8, "choose from 1 to 3"),
        ("[keyspace.x]\nread_quorum = 1".into(), 8, "set scheme = \"weighted\""),
        ("[[link]]\nbetween = [\"a\", \"q\"]".into(), 8, "there is no site \"q\""),
        ("availability = 99.9".into(), 7, "write \"99.9%\""),
        ("availability = nan".into(), 7, "not a number"),
        ("availability = -0.1".into(), 7, "outside 0..1"),
        ("mttf = 720\nmttr = \"4h\"".into(), 7, "with a unit"),
        ("name = ".into(), 7, "not valid TOML"),
    ] {
        let error = ClusterFile::parse(&format!("{THREE}{rest}")).unwrap_err();
        assert!(error.line == Some(line) && error.message.contains(words), "{rest}: {error}");
    }
}

#[test]
fn files_as_people_save_them_read_alike() {
    let clean = format!("{THREE}availability = 0.999\n[keyspace.default]\nscheme = \"dynamic\"\nmin_sites = 2\n");
    let wide = |order: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let expected = ClusterFile::parse(&clean).unwrap();
    for bytes in [
        format!("\u{feff}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        wide(u16::to_le_bytes, &format!("\u{feff}{clean}")),
        wide(u16::to_be_bytes, &clean),
        clean.replace("0.999", "99.9%").into_bytes(),
        clean.replace("0.999", "\"99,9 %\"").into_bytes(),
        clean.replace("dynamic", "Dynamic").replace("min_sites", "Min-Sites").replace("[[site", "[[SITE").into_bytes(),
    ] {
        let found = ClusterFile::parse(&text::decode("f", &bytes).unwrap()).unwrap();
        assert_eq!((&found.sites, &found.keyspaces), (&expected.sites, &expected.keyspaces));
    }
}

#[test]
fn eighteen_nines_keep_their_complement() {
    assert_eq!("0.999999999999999999".parse::<Probability>().unwrap().down(), 1e-18);
}

#[test]
fn a_site_with_no_votes_holds_no_copy() {
    let policy =
        "[keyspace.default]\nscheme = \"weighted\"\nvotes = { c = 1, b = 0, a = 2 }\nread_quorum = 2\nwrite_quorum = 2";
    assert_eq!(ClusterFile::parse(&format!("{THREE}{policy}")).unwrap().keyspaces["default"].holders, [0, 2]);
}

#[test]
fn writing_a_policy_keeps_comments() {
    let text =
        format!("# top\n{THREE}[keyspace.default]\n# above\nmin_sites = 2 # beside\nScheme = \"dynamic\" # why\n");
    for &scheme in Scheme::ALL {
        let policy = Policy::uniform(scheme, 2, None).unwrap();
        let written = write::with_policy(&ClusterFile::parse(&text).unwrap(), "default", &[2, 0], &policy).unwrap();
        assert_eq!(
            (&written.keyspaces["default"].policy, &written.keyspaces["default"].holders[..]),
            (&policy, &[2, 0][..])
        );
        assert!(
            ["# top", "# above", "# beside", "# why"].iter().all(|comment| written.text.contains(comment)),
            "{}",
            written.text
        );
    }
}

#[test]
fn damaged_files_give_errors_and_never_panic() {
    let mut random = fastrand::Rng::with_seed(4);
    let clean = write::uniform(4, Scheme::Acceptance, None).unwrap().text
        + "quota = 1GiB\n[[link]]\nbetween = [\"a\", \"b\"]\n";
    let read = |bytes: &[u8]| text::decode("f", bytes).and_then(|text| ClusterFile::parse(&text));
    let refused = (0..3000).filter(|_| read(&crate::sim::damaged(&mut random, clean.as_bytes())).is_err()).count();
    assert!(refused > 2000, "{refused}");
    assert!(read(format!("name = {}", "[".repeat(100_000)).as_bytes()).is_err());
}
