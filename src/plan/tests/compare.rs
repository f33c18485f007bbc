use super::*;
use crate::plan::compare::{compare_rates, predict};
use crate::quorum::Policy;
use crate::quorum::Scheme::{self, *};

fn like(size: usize, ratio: f64, floor: usize) -> Comparison {
    compare_rates(&vec![(1.0, ratio); size], Some(floor)).unwrap()
}

fn descends(size: usize, ratio: f64, order: &[Scheme]) -> bool {
    let found = like(size, ratio, 1).schemes;
    order.windows(2).all(|pair| beats(found[&pair[0]].write_unavailability, found[&pair[1]].write_unavailability))
}

#[test]
fn theorems_three_to_five_hold() {
    for ratio in [1.01, 1.5, 1.8115, 1.8117, 2.0, 10.0, 1000.0] {
        assert!(descends(3, ratio, &[DynamicLinear, Majority, Dynamic]));
        let [second, third] = if ratio < 1.8116 { [Primary, Dynamic] } else { [Dynamic, Primary] };
        assert!(descends(4, ratio, &[DynamicLinear, second, third, Majority]));
        assert!([5, 6, 7, 10, 20].iter().all(|&size| descends(size, ratio, &[DynamicLinear, Dynamic, Primary])));
    }
}

#[test]
fn known_figures_hold_with_a_floor_and_with_unlike_rates() {
    assert_near(like(5, 2.0, 1).schemes[&Dynamic].write_availability, 0.8538200035784579, 1e-12);
    assert_near(like(7, 10.0, 1).schemes[&DynamicLinear].write_availability, 0.9999892381767361, 1e-12);
    assert_near(like(5, 2.0, 3).schemes[&DynamicLinear].write_availability, 0.9193958426798265, 1e-12);
    let rates = [(700.0, 4.0), (300.0, 8.0), (100.0, 8.0), (50.0, 24.0)]
        .map(|(mttf, mttr): (f64, f64)| (1.0 / mttf, 1.0 / mttr));
    let found = compare_rates(&rates, Some(1)).unwrap().schemes;
    for (scheme, want) in [
        (Majority, 0.9648447148447148),
        (Primary, 0.997160088069179),
        (Dynamic, 0.9976633651000242),
        (DynamicLinear, 0.9997531368944491),
    ] {
        assert_near(found[&scheme].write_availability, want, 1e-12);
    }
}

#[test]
fn the_site_measure_favours_voting_at_three_sites_only() {
    let leads = |size: usize| {
        like(size, 2.0, 1)
            .schemes
            .into_iter()
            .max_by(|a, b| a.1.site_availability.total_cmp(&b.1.site_availability))
            .unwrap()
            .0
    };
    assert!(matches!(leads(3), Majority | Primary));
    assert_eq!([4, 5, 6].map(leads), [DynamicLinear; 3]);
    // All three are up with chance 8/27, and two with 12/27.
    assert_near(like(3, 2.0, 1).schemes[&Majority].site_availability, 16.0 / 27.0, 1e-12);
}

#[test]
fn the_lumped_chain_agrees_with_the_full_one() {
    for (scheme, floor) in
        [Dynamic, DynamicLinear].into_iter().flat_map(|scheme| (1..=5).map(move |floor| (scheme, floor)))
    {
        let (policy, mut rates) = (Policy::uniform(scheme, 5, Some(floor)).unwrap(), [(1.0, 3.0); 5]);
        let lumped = predict(&policy, &rates).unwrap();
        rates[2].0 += 1e-13;
        assert_near(predict(&policy, &rates).unwrap().write_unavailability, lumped.write_unavailability, 1e-11);
        assert_near(predict(&policy, &rates).unwrap().site_availability, lumped.site_availability, 1e-11);
    }
}

#[test]
fn sixty_four_good_sites_give_finite_figures() {
    assert!(like(64, 1e6, 1).schemes.values().all(|each| (0.0..1e-100).contains(&each.write_unavailability)));
    assert!(compare(&cluster(&[0.9, 0.8], &[]), None).unwrap_err().0.contains("mttf and mttr"));
}
