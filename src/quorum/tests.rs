use super::*;

fn group(letters: &str) -> Group {
    Group::of(letters.bytes().map(|letter| usize::from(letter - b'a')))
}

#[test]
fn a_tie_is_exactly_half_with_the_distinguished_site() {
    let rule = Rule::new(Policy::uniform(Scheme::DynamicLinear, 5, Some(1)).unwrap());
    assert!(!rule.allows(Access::Write, group("ab")));
    let four = rule.following(group("bcde"));
    assert!(four.allows(Access::Write, group("be")));
    assert!(!four.allows(Access::Write, group("acd")));
    assert_eq!(four.distinguished_site(), Some(1));
}

#[test]
fn a_rule_does_not_shrink_below_its_floor() {
    let three = Rule::new(Policy::uniform(Scheme::Dynamic, 5, None).unwrap()).following(group("abc"));
    assert_eq!(three.following(group("ab")).update_sites(), group("abc"));
    assert_eq!(three.following(group("abe")).update_sites(), group("abe"));
}

#[test]
fn votes_are_refused_exactly_when_two_quorums_miss() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let votes: Vec<u32> = (0..random.usize(1..7)).map(|_| random.u32(1..6)).collect();
        let held = |group: Group| group.sites().map(|site| votes[site]).sum::<u32>();
        let total = votes.iter().sum();
        let (r, w) = (random.u32(1..=total), random.u32(1..=total));
        let miss = |a, b| Group::every(votes.len()).any(|group| held(group) >= a && total - held(group) >= b);
        match Policy::weighted(votes.clone(), r, w) {
            Ok(policy) => assert!(!miss(r, w) && policy.writes_meet() != miss(w, w)),
            Err(PolicyError::Disjoint { read, write }) => {
                assert!(held(read) >= r && held(write) >= w && (read & write).is_empty());
            }
            Err(other) => panic!("{other}"),
        }
    }
}

#[test]
fn smallest_groups_agree_with_brute_force() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..2000 {
        let size = random.usize(1..7);
        let rule = Rule::new(crate::sim::random_policy(&mut random, size)).following(Group::from_bits(random.u64(..)));
        let live = Group::from_bits(random.u64(..)) & Group::all(size);
        for group in Group::every(size) {
            assert!(!(rule.allows(Access::Read, group) && rule.allows(Access::Write, Group::all(size) - group)));
        }
        let mut fatal: Vec<Group> =
            Group::every(size).filter(|&lost| live.covers(lost) && !rule.allows(Access::Write, live - lost)).collect();
        let least = fatal.iter().map(|group| group.len()).min().unwrap();
        fatal.retain(|group| group.len() == least);
        let mut found = rule.fatal_groups(Access::Write, live, 100);
        found.sort();
        assert_eq!(found, fatal, "{rule:?} {live:?}");
    }
}

#[test]
fn sixty_four_sites_need_no_enumeration() {
    let rule = Rule::new(Policy::uniform(Scheme::Primary, 64, None).unwrap());
    assert_eq!(
        rule.fatal_groups(Access::Write, Group::all(64), 3).iter().map(|g| g.len()).collect::<Vec<_>>(),
        [32; 3]
    );
}

#[test]
fn completing_a_dominated_coterie_keeps_it_and_leaves_no_room() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..500 {
        let size = random.usize(2..8);
        let groups: Vec<Group> = (0..3).map(|_| Group::from_bits(random.u64(1..1 << size))).collect();
        let family = Family::above(size, &groups).unwrap();
        if family.miss(&family).is_none() {
            let full = family.completed();
            assert!(!full.is_dominated() && full.miss(&full).is_none() && groups.iter().all(|&g| full.contains(g)));
            assert_eq!(Family::above(size, &full.minimal()).unwrap(), full);
        }
    }
}
