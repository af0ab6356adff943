use quorate_model::voters::{Voters, count_in, first, majority, next};
use quorate_model::{Catalog, Layout, LayoutChange, ServerId};

use crate::layout_of_servers;

fn cluster(servers: &[usize]) -> Layout {
    layout_of_servers(&servers.iter().map(|&count| vec![1; count]).collect::<Vec<_>>())
}

fn by_dc(layout: &Layout, voters: &Voters) -> Vec<usize> {
    layout.dcs().map(|dc| count_in(layout, voters, dc)).collect()
}

fn set(ids: &[u16]) -> Voters {
    ids.iter().map(|&id| ServerId(id)).collect()
}

#[test]
fn a_new_cluster_takes_up_to_five_voters() {
    for (servers, voters) in [
        (&[1][..], &[1][..]),
        (&[2], &[2]),
        (&[3], &[3]),
        (&[4], &[3]),
        (&[12], &[5]),
        (&[3, 3], &[3, 2]),
        (&[1, 1, 1], &[1, 1, 1]),
        (&[9, 1, 1], &[1, 1, 1]),
        (&[1, 3, 3], &[1, 2, 2]),
        (&[1, 1, 1, 1], &[1, 1, 1, 1]),
        (&[1; 7], &[1, 1, 1, 1, 1, 0, 0]),
    ] {
        let layout = cluster(servers);
        assert_eq!(by_dc(&layout, &first(&layout)), voters, "{servers:?}");
    }
}

#[test]
fn among_three_data_centres_or_more_the_voters_outlast_any_one() {
    for shape in 0..4_usize.pow(4) {
        let servers: Vec<usize> = (0..4).map(|dc| 1 + (shape >> (2 * dc) & 3)).collect();
        for layout in [cluster(&servers), cluster(&servers[..3])] {
            let voters = first(&layout);
            let most = by_dc(&layout, &voters).into_iter().max().unwrap();
            assert!(voters.len() - most >= majority(voters.len()), "{servers:?}");
        }
    }
}

#[test]
fn votes_leave_a_lost_data_centre_and_return_to_it() {
    let (layout, leader) = (cluster(&[3, 3, 3]), ServerId(6));
    let mut voters = first(&layout);
    let mut settle = |silent: Voters| {
        let ready = layout.servers().filter(|server| !silent.contains(server)).collect();
        while let Some(changed) = next(&layout, &voters, leader, &silent, &ready) {
            assert!(changed.contains(&leader) && (&changed ^ &voters).len() == 2);
            voters = changed;
        }
        assert!(voters.is_disjoint(&silent));
        by_dc(&layout, &voters)
    };
    assert_eq!(settle(set(&[])), [2, 2, 1]);
    assert_eq!(settle(set(&[0])), [2, 2, 1]);
    assert_eq!(settle(set(&[0, 1, 2])), [0, 3, 2]);
    assert_eq!(settle(set(&[])), [1, 2, 2]);
}

#[test]
fn no_change_leaves_too_few_voters_that_answer() {
    let (formed, leader, none) = (cluster(&[6]), ServerId(1), Voters::new());
    let mut catalog = Catalog::default().founded(&formed);
    for (id, lost) in [(0, true), (2, true), (4, false)] {
        let name = formed.name(ServerId(id)).into();
        catalog.change_layout(&LayoutChange::RemoveServer { name, lost }).unwrap();
    }
    let layout = catalog.layout().unwrap();
    let changed = next(layout, &set(&[0, 1, 2, 3, 4]), leader, &none, &none).unwrap();
    assert!(changed.is_superset(&set(&[1, 3, 4])), "{changed:?}");
    assert_eq!(next(layout, &set(&[1, 3, 4]), leader, &set(&[3]), &none), None);

    // A leader that is being drained counts as silent, and must still find a successor.
    let only = set(&[4]);
    assert_eq!(next(layout, &only, ServerId(4), &only, &set(&[1])), Some(set(&[1, 4])));
}
