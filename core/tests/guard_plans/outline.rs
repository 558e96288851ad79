//! Outlines: building, comparing and describing them.

use traffic_control_core::guards::plans::OutlineNames;
use traffic_control_core::guards::plans::outline::JoinMethod::{Hash, NestedLoop};
use traffic_control_core::guards::plans::outline::ScanAccess::{Bitmap, Index, Sequential};
use traffic_control_core::guards::plans::outline::{
    FromItem, IndexId, MOST_SCANS, Outline, OutlineBuilder, TooLarge,
};

struct Numbered;

impl OutlineNames for Numbered {
    fn alias(&self, position: usize) -> String {
        format!("t{position}")
    }

    fn index(&self, index: IndexId) -> String {
        format!("i{index}")
    }
}

fn table(table: u32) -> FromItem {
    FromItem { table, alias: 0 }
}

/// Three tables in a join and one in a subplan, whose nodes come in this order.
fn outline(order: [usize; 4]) -> Outline {
    let (mut builder, mut sets) = (OutlineBuilder::default(), [0; 4]);
    let accesses = [Index(1), Sequential, Bitmap(3), Index(4)];
    for at in order {
        sets[at] = builder.scan(table(at as u32 + 1), 9 - at, Some(accesses[at])).unwrap();
    }
    builder.scan(table(3), 7, Some(Bitmap(2))).unwrap();
    let first = builder.join(sets[2], sets[0], NestedLoop);
    builder.join(sets[1], first, Hash);
    builder.finish().unwrap().0
}

#[test]
fn the_order_of_the_nodes_does_not_matter() {
    assert_eq!(outline([0, 1, 2, 3]), outline([3, 1, 0, 2]));
}

#[test]
fn the_text_reads_like_explain() {
    assert_eq!(
        Outline { uses_jit: true, ..outline([0, 1, 2, 3]) }.describe(&Numbered),
        "Hash Join (Seq Scan on t1, Nested Loop (Bitmap Scan using i2 and Bitmap Scan using i3 on t2, \
         Index Scan using i1 on t0)); Index Scan using i4 on t3, with JIT"
    );
}

#[test]
fn an_outline_admits_a_plan_that_uses_less_but_not_more() {
    let usual = outline([0, 1, 2, 3]);
    let mut less = usual.clone();
    less.scans[2].accesses.pop();
    assert!(usual.admits(&less) && !less.admits(&usual));
    assert!(!usual.admits(&Outline { is_parallel: true, ..usual.clone() }));
    let mut reversed = usual.clone();
    let join = &mut reversed.joins[0];
    (join.outer, join.inner) = (join.inner, join.outer);
    assert!(!usual.admits(&reversed));
}

#[test]
fn joins_are_given_only_for_inputs_that_they_combine_exactly() {
    let outline = outline([0, 1, 2, 3]);
    let scans = |inputs: &[u32]| {
        Some(outline.joins_of(inputs)?.iter().map(|it| it.scans()).collect::<Vec<_>>())
    };
    assert_eq!(scans(&[0b001, 0b010, 0b100]), Some(vec![0b101, 0b111]));
    assert_eq!(scans(&[0b101, 0b010]), Some(vec![0b111]));
    for misfit in [&[0b011, 0b100][..], &[0b001, 0b100, 0], &[0b001, 0b1000], &[0b101, 0b111]] {
        assert_eq!(scans(misfit), None);
    }
}

#[test]
fn a_wrong_outline_uses_each_input_once_or_gives_no_joins() {
    let usual = outline([0, 1, 2, 3]);
    let wrong: Vec<_> = (0..500).map(|seed| usual.scrambled(seed, &[(1, 8), (2, 9)])).collect();
    assert!(wrong.iter().filter(|it| **it != usual).count() > 400);
    for outline in wrong {
        assert_eq!(outline.describe(&Numbered).matches(" on t").count(), 4);
        assert!(outline.joins_of(&[0b001, 0b010, 0b100]).is_none_or(|it| it.len() == 2));
    }
}

#[test]
fn a_plan_with_too_many_scans_is_refused() {
    let mut builder = OutlineBuilder::default();
    let results: Vec<_> =
        (0..=MOST_SCANS).map(|place| builder.scan(table(1), place, None)).collect();
    assert!(results[MOST_SCANS - 1].is_ok());
    assert_eq!(results[MOST_SCANS], Err(TooLarge));
}
