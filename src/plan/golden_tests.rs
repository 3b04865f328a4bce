//! A few small plans in full, so that a change to the planner shows as a diff. Their safety is checked apart from
//! the files, so that rewriting those cannot approve a bad plan.

use std::fmt::Write;

use expectorate::assert_contents;

use super::check::check;
use super::layout::{Layout, LayoutKind};
use super::snapshot::Snapshot;
use super::steps::{FillGoal, RescaleOptions, choose};
use super::synthetic::SyntheticStore;
use crate::host::Id;

fn describe(title: &str, snapshot: &Snapshot, level: FillGoal, options: RescaleOptions) -> String {
    let choice = choose(snapshot, level, &[], options).unwrap();
    assert_eq!(check(snapshot, &choice.plan), [], "{title}");
    let chosen = &choice.chosen;
    let mut text = format!("# {title}\n{}, {:.2?}, limited by {}\n", chosen.strategy, chosen.estimate, chosen.limit);
    for step in &choice.plan.moves {
        let holders = &snapshot.blocks[step.block as usize].holders;
        let replaced = step.from.map_or("no copy".into(), |pod| format!("the copy on {pod}"));
        write!(text, "stage {}: block {} on {holders:?}", step.stage, step.block).unwrap();
        writeln!(text, " goes from {} to {}, and replaces {replaced}", step.source, step.to).unwrap();
    }
    text
}

#[test]
fn plans_are_as_they_were() {
    let small = |from, to| SyntheticStore { blocks: 12, ..SyntheticStore::new(from, to) };
    let mut damaged = small(5, 5).snapshot();
    damaged.blocks.iter_mut().for_each(|block| block.holders.retain(|pod| *pod != 4));
    let plain = RescaleOptions::default();
    let early = RescaleOptions { keep: Some(1), ..plain };
    let plans = [
        describe("6 to 4 pods", &small(6, 4).snapshot(), FillGoal::AsItIs, plain),
        describe("6 to 4 pods on disks", &small(6, 4).on_disks().snapshot(), FillGoal::AsItIs, plain),
        describe(
            "6 to 3 pods in 3 zones",
            &SyntheticStore { zones: 3, ..small(6, 3) }.snapshot(),
            FillGoal::AsItIs,
            plain,
        ),
        describe("8 to 3 pods, which may go with one copy made", &small(8, 3).snapshot(), FillGoal::AsItIs, early),
        describe("4 to 6 pods", &small(4, 6).snapshot(), FillGoal::Even, plain),
        describe("pod 4 has lost its copies", &damaged, FillGoal::AsItIs, plain),
    ];
    assert_contents("tests/golden/plans.txt", &plans.join("\n"));
}

/// Homes are not stored, so a change here would misplace the blocks of every geared store.
#[test]
fn no_blocks_home_has_changed() {
    let mut text = String::new();
    for kind in [LayoutKind::Sierra, LayoutKind::Rabbit, LayoutKind::Springfs, LayoutKind::Accordion] {
        for (pods, copies) in [(6, 2), (20, 3), (1000, 3)] {
            let layout = Layout::new(kind, pods, None, None, copies).unwrap();
            let blocks = (1..=8u64).map(|number| Id(number.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
            let homes: Vec<_> = blocks.map(|block| layout.home(block)).collect();
            writeln!(text, "{kind:?}, {pods} pods, {copies} copies: {homes:?}").unwrap();
        }
    }
    assert_contents("tests/golden/homes.txt", &text);
}
