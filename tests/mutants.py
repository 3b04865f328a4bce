#!/usr/bin/env python3
"""Takes out each safety check in turn, or those named, and expects a test to fail.

It compiles once, from a copy of the source in which each function with such a check has one body for each of its
mutants. The variable MUTANT picks among them. With --check, it only makes sure that each check and each test is still
where this file says.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COPY = ROOT / "target/mutants"
FUNCTION = re.compile(r"^(?P<indent> *)(pub(\(\w+\))? )?(async )?fn ", re.MULTILINE)
SWITCH = """
static MUTANT: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| std::env::var("MUTANT").unwrap_or_default());
"""


@dataclass(frozen=True)
class Mutant:
    file: str
    check: str
    without: str
    test: str


MUTANTS = {
    "fence": Mutant(
        "store/catalog/blocks.rs",
        "self.if_unchanged(volume_key(holder.volume), holder.active_at);",
        "",
        "a_write_that_chose_a_pod_before_its_fence",
    ),
    "verification": Mutant(
        "store/volume/frame.rs",
        "digest.finalize() as u32 != *expected",
        "digest.finalize() == u64::MAX",
        "s4_a_damaged_source",
    ),
    "count of clones before freeing": Mutant(
        "store/catalog/trash_release.rs", "self.count_clones().await?;", "", "a_clone_is_counted_before_its_source"
    ),
    "clone's condition on its source": Mutant(
        "store/catalog/clones.rs",
        "batch.if_unchanged(&cloned.source_key, source.revision);",
        "",
        "a_clone_of_a_source_that_is_freed",
    ),
    "clone's check of its source's write": Mutant(
        "store/catalog/clones.rs",
        "source.origin() == cloned.source_origin",
        "source.size > 0",
        "a_clone_never_gets_the_bytes_of_a_later_source",
    ),
    "single count of a clone": Mutant(
        "store/catalog/clone_counting.rs",
        "batch.if_unchanged(clone_key(*id), record.revision);",
        "",
        "a_collector_that_was_held_up_does_not_count",
    ),
    "condition on reference counts": Mutant(
        "store/catalog/ref_ledger.rs",
        "batch.if_unchanged(refs_key(block), *revision);",
        "",
        "two_collectors_lose_none_of_each_others_counts",
    ),
    "reference counts": Mutant(
        "store/catalog/trash_release.rs",
        "ledger.remove(extent)",
        "vec![extent.span()]",
        "a_clone_of_a_range_reads_right",
    ),
    "volume identity": Mutant(
        "store/agent/service.rs", "meant != volume.id", "meant.0 == 0", "an_agent_answers_only_for_its_own_volume"
    ),
    "UID precondition": Mutant(
        "operator/observation.rs", "uid: claim.uid(), resource", "uid: None, resource", "o9_a_deletion"
    ),
    "spare before a volume is given up": Mutant(
        "reconcile/decide/successors.rs",
        "(sound_spare(actions, input) + 1).saturating_sub(pods)",
        "1",
        "no_volume_is_given_up_until_a_spare",
    ),
    "eviction only with all copies": Mutant(
        "reconcile/decide/budget.rs",
        "input.lacks_copies || !input.roster.failing.is_empty()",
        "false",
        "one_pod_at_a_time_may_be_evicted",
    ),
    "no eviction of a memory pod": Mutant(
        "reconcile/drains.rs",
        "is_chosen && wanted.medium == Medium::Disk",
        "is_chosen",
        "a_drain_restarts_a_pod_only_where",
    ),
    "stop only where nodes stay": Mutant(
        "reconcile/stopping.rs", "claim.tie != Tie::Free", "claim.uid.is_empty()", "a_store_stops_only_if"
    ),
    "leader fencing": Mutant("store/catalog/handle.rs", "term: Some(term)", "term: None", "a_leader_that_was_deposed"),
    "gate": Mutant(
        "rescale/gate/permit.rs",
        "proof::with_kept_reading(store, roster, &going, &required(None), kept).await",
        "Ok(())",
        "o1_the_gate",
    ),
    "gate for a replacement": Mutant(
        "rescale/gate/permit.rs", "proof::afresh(store, &required(None)).await", "Ok(())", "one_pod_in_the_middle"
    ),
    "gate's look at the volumes": Mutant(
        "rescale/gate/proof.rs", "differing.await?.into_iter()", "differing.await?.into_iter().take(0)", "gate_believes"
    ),
    "kept reading's tie to the fence": Mutant(
        "rescale/gate/reading.rs",
        "self.fenced.get(id) == Some(&volume.revision)",
        "self.fenced.contains_key(id)",
        "whose_fence_was_lifted_since",
    ),
    "kept reading's tie to the settings": Mutant(
        "rescale/gate/reading.rs", "self.settings == roster.settings && ", "", "does_not_serve_under_other_settings"
    ),
    "search for blocks that a kept reading lacks": Mutant(
        "rescale/gate/proof.rs", ".chain(lacking(&files, &listed))", "", "that_is_newer_than_the_reading"
    ),
    "look at the going pod's own files": Mutant(
        "rescale/gate/proof.rs", "files.await?.into_iter()", "files.await?.into_iter().take(0)", "looks_up_every_file"
    ),
    "block map's barrier": Mutant(
        "store/catalog/followed_blocks.rs", "if *barrier >= number", "", "although_its_watch_lags"
    ),
    "barrier's tie to its leader": Mutant(
        "store/catalog/followed_blocks.rs", "if by == writer {", "if by == writer || true {", "although_its_watch_lags"
    ),
    "check of a volume at each start": Mutant(
        "rescale/copy_check.rs", "known.session == schedule.session", "true", "a_volume_that_went_back_in_time"
    ),
    "reading of sole copies": Mutant("rescale/gate/proof.rs", ".chain(damaged)", "", "a_damaged_copy_is_not_left"),
    "second look before an early release": Mutant(
        "rescale/gate/permit.rs", "last_check.await?;", "drop(last_check);", "an_early_release_that_is_called_off"
    ),
    "gate for parking": Mutant(
        "rescale/gate/permit.rs",
        "proof::afresh(store, &Requirement::parking(roster, first, copies)).await",
        "Ok(())",
        "gear_tests",
    ),
    "sweep's second look at its epoch": Mutant(
        "store/agent/workers/block_garbage.rs",
        "check_catalog(catalog, volume).await? != Some(epoch)",
        "epoch.revision == 0",
        "in_mid_sweep",
    ),
    "sweep's second look at the holes": Mutant(
        "store/agent/workers/block_garbage.rs",
        "unlisted(catalog, volume, membership, &Vec::from_iter(parts.into_keys())).await?.parts",
        "parts",
        "holes_that_the_catalog_forgets",
    ),
    "hold on holes after a restore": Mutant(
        "store/agent/workers/block_garbage.rs",
        "allowed.contains(block)",
        "allowed.contains(block) || true",
        "gets_no_holes_until_the_hold_ends",
    ),
    "wait for agents that know holes": Mutant(
        "store/catalog/roster.rs", "| volume.holes)", "| volume.holes || true)", "no_hole_is_made_while"
    ),
    "leaving out of objects in holes": Mutant(
        "store/catalog/holdings.rs", "|| is_in_hole(extent)", "|| is_in_hole(extent) && false", "have_become_holes"
    ),
    "length of a copy that ends in a hole": Mutant(
        "store/volume/verify.rs", ".len() < len.into()", ".len() == 0", "cut_short_in_its_last_hole"
    ),
    "sparing of an open block's tail": Mutant(
        "store/agent/workers/dead_parts.rs", "block.sealed && ", "", "a_tail_is_cut_off_only"
    ),
    "unlisting of a copy with more holes": Mutant(
        "store/catalog/holdings.rs", "agreed.covers(holes)", "agreed.covers(holes) || true", "if_most_copies_have_them"
    ),
    "listing of holes before they are punched": Mutant(
        "store/volume/removal.rs",
        "lists.extend(block, holes, len)?",
        "lists.extend(block, holes, len).unwrap_or_default()",
        "whose_list_cannot_be_written",
    ),
    "hold on a file with more holes than its record": Mutant(
        "store/agent/workers/block_garbage.rs",
        " && volume.freed_of(id) <= Some(block.holes.freed())",
        "",
        "with_more_holes_than_its_record",
    ),
    "check's second look at the holes": Mutant(
        "store/volume/verify.rs", "if latest == holes {", "if latest == holes || true {", "punched_during_a_check"
    ),
    "sparing of last copies": Mutant(
        "store/agent/workers/block_garbage.rs", "any(answers)", "any(|copy| answers(copy) || true)", "a_stray_copy"
    ),
    "sweep's second look at the blocks": Mutant(
        "store/agent/workers/block_garbage.rs",
        "unlisted(catalog, volume, membership, &candidates).await?.garbage",
        "candidates",
        "a_sweep_spares",
    ),
    "return to a spared copy": Mutant(
        "store/agent/workers/block_garbage.rs", "volume.spare(id);", "", "a_stray_copy_stays"
    ),
    "hold after a restore": Mutant(
        "store/agent/workers/block_garbage.rs", "written > hold.since", "written > -hold.since", "from_before_a_restore"
    ),
    "sweep's distrust of failing holders": Mutant(
        "store/agent/workers/block_garbage.rs", " && !roster.failing.contains(copy)", "", "is_on_a_failing_disk"
    ),
    "hold on a file longer than its record": Mutant(
        "store/agent/workers/block_garbage.rs",
        "Some(_) => unknown.push(id),",
        "Some(_) => garbage.push(id),",
        "longer_than_its_record",
    ),
    "keeping of the held backup in an empty catalog": Mutant(
        "store/agent/workers/backup.rs", "if is_ours", "if (is_ours || true)", "kept_while_the_catalog_is_empty"
    ),
    "sweep's wait for other agents": Mutant(
        "store/agent/workers/block_garbage.rs", "check_others(catalog).await?;", "", "no_agent_deletes_while_another"
    ),
    "sweep's pause after an outage": Mutant(
        "store/agent/workers/block_garbage.rs",
        "tokio::time::sleep(TIME_TO_NOTICE).await;",
        "",
        "gives_writers_time_to_notice",
    ),
    "mark of a running agent": Mutant(
        "store/agent/workers/catalog_check.rs", " || theirs.count < our_count", "", "although_the_epoch_has_advanced"
    ),
    "mark on the volume": Mutant(
        "store/agent/workers/catalog_check.rs", " || theirs < inherited", "", "noticed_after_a_restart_too"
    ),
    "watch on the revisions": Mutant(
        "store/catalog/witness.rs",
        "puts && revision <= before",
        "puts && revision <= -before",
        "shows_in_the_revisions",
    ),
    "brake": Mutant(
        "store/agent/workers/block_garbage.rs",
        "!withheld.contains(block)",
        "!withheld.contains(block) || true",
        "the_brake_keeps_the_copies",
    ),
    "brake's wait on a small volume": Mutant(
        "store/agent/workers/brake.rs", " && engaged.elapsed() >= TIME_TO_LOOK", "", "the_brake_frees_a_small_volume"
    ),
    "count of ended blocks": Mutant(
        "store/catalog/trash_release.rs", "self.note_ending(&ending).await?;", "", "a_collector_ended_just_before"
    ),
    "wait of copies across restarts": Mutant(
        "store/agent/workers/carried_review.rs",
        "review.seconds >= grace {",
        "review.seconds > 0 {",
        "short_runs_add_up",
    ),
    "whole volume in a carried review": Mutant(
        "store/agent/workers/carried_review.rs", "count() <= MAX_BLOCKS", "count() <= 2 * MAX_BLOCKS", "too_many_copies"
    ),
    "keeping of overwritten bytes": Mutant(
        "store/catalog/trash.rs", "kept < MAX_KEPT", "kept > MAX_KEPT", "overwritten_bytes_that_a_backup_knows"
    ),
    "sparing of an etcd that has a leader": Mutant(
        "client/quorum.rs", ".any(|member| member.has_leader)", ".any(|_| false)", "no_member_is_given_up"
    ),
    "sparing of a second survivor": Mutant(
        "client/quorum.rs", "[survivor] =>", "[survivor, ..] =>", "no_member_is_given_up"
    ),
    "sparing of a ready member": Mutant(
        "client/quorum.rs",
        ".is_some_and(is_ready)",
        ".is_some_and(|pod| is_ready(pod) && false)",
        "nothing_is_deleted_while",
    ),
    "sparing of a lost successor's claim": Mutant(
        "reconcile/decide/pod_rules.rs", " && !has_lost_successor;", ";", "a_retired_claim_stays_while"
    ),
    "second look at a claim": Mutant(
        "operator/platform.rs",
        "!observation::still_exists(&self.api(), claim).await?",
        "!observation::still_exists(&self.api(), claim).await? && false",
        "a_pod_is_spared_if_its_claim",
    ),
    "refusal to suspend a sound catalog": Mutant(
        "store/catalog/recovery.rs",
        "(Some(settings), _) if is_rolled_back",
        "(Some(settings), _)",
        "a_sound_catalog_is_not_suspended",
    ),
    "refusal to restore over a recovery": Mutant(
        "store/catalog/restore.rs", ".if_absent(SUSPENDED)", "", "a_suspended_one_is_not_restored_over"
    ),
    "search for moved blocks in a recovery": Mutant(
        "store/catalog/recovery.rs", "batch.put_block(id, &found);", "drop(found);", "a_survivor_that_lags"
    ),
    "sparing of an ended upload's parts": Mutant(
        "store/catalog/recovery.rs", "self.ended_uploads.insert(parse_key(name)?)", "name", "in_the_trash_only_once"
    ),
    "giving up only what uses a lost block": Mutant(
        "store/catalog/loss.rs", "uses_block.then_some(", "(uses_block || true).then_some(", "still_lost"
    ),
    "second clock for lifecycle rules": Mutant(
        "store/agent/workers/catalog_garbage.rs",
        "match agreed_time(service, now_millis()).await",
        "match now_millis()",
        "a_second_clock",
    ),
    "second clock for idle uploads": Mutant(
        "store/agent/workers/catalog_garbage.rs",
        "let now = agreed_time(service, now_millis()).await",
        "let now = now_millis()",
        "a_second_clock",
    ),
    "retention of repacked bytes": Mutant(
        "store/catalog/trash.rs",
        "trash.until.is_some() && self",
        "trash.until == Some(0) && self",
        "repacked_bytes_stay_for_the_window",
    ),
    "restore window of each group": Mutant(
        "store/catalog/retention.rs", ".await.saturating_sub(window)", ".await", "only_the_groups_whose_window"
    ),
    "second clock for the restore window": Mutant(
        "store/catalog/retention.rs",
        "retained_key(now.await",
        "retained_key(now.await.max(now_millis())",
        "repacked_bytes_stay_for_the_window",
    ),
    "condition on the trash that is retained": Mutant(
        "store/catalog/retention.rs",
        '.if_unchanged(format!("{TRASH}{version}"), revision)',
        "",
        "neither_a_lost_answer_nor_a_second_collector",
    ),
    "wait for earlier commits before trash ages": Mutant(
        "store/agent/workers/catalog_garbage.rs", "catalog.kv().settle().await?;", "", "trash_begins_to_age_only"
    ),
    "expiry's condition on the rules": Mutant(
        "store/catalog/expiry.rs",
        "batch.if_unchanged(bucket_key(self.name), self.bucket.revision);",
        "",
        "rules_that_are_removed_during_a_pass",
    ),
    "condition on the rules for aborting uploads": Mutant(
        "store/catalog/expiry.rs",
        "guard.if_unchanged(bucket_key(self.name), self.bucket.revision);",
        "",
        "rules_that_are_removed_during_a_pass",
    ),
    "expiry's sparing of a new write": Mutant(
        "store/catalog/expiry.rs",
        "current.origin() == due.origin()",
        "current.origin() == due.origin() || true",
        "an_object_that_is_written_again_during_a_pass",
    ),
    "condition of a deletion in batches": Mutant(
        "store/catalog/prefix_deletion.rs", "guard.clone()", "Batch::default()", "a_restore_stops_clearing"
    ),
    "refusal to recover a catalog that knows a volume": Mutant(
        "store/catalog/recovery.rs",
        "known.contains_key(volume)",
        "known.contains_key(volume) && false",
        "a_catalog_from_before_all_volumes_joined",
    ),
    "wait for a finished backup": Mutant(
        "store/catalog/trash.rs", "|| trash.revision > backed_up", "|| backed_up < 0", "repacked_bytes_stay_until"
    ),
    "wait for every keeper's early backup": Mutant(
        "store/agent/workers/early_backups.rs", "(0)).min()", "(0)).max()", "repacked_bytes_go_early_only"
    ),
    "wait for the bucket's early backup": Mutant(
        "store/catalog/trash.rs", "at <= backups.time", "at > 0", "repacked_bytes_go_early_only"
    ),
    "marker of an empty body": Mutant(
        "store/catalog/claims.rs",
        "Condition::Unchanged(first, revision)",
        'Condition::Empty(format!("{first}{revision}"))',
        "a_put_that_is_sent_again",
    ),
    "moving of deleted blocks in a drain": Mutant("rescale/request.rs", "&& !is_emptying", "", "a_drain_moves_deleted"),
    "gate's distrust of failing disks": Mutant(
        "store/catalog/roster.rs",
        "!self.failing.contains(&id) && ",
        "",
        "no_pod_goes_until_the_copies_on_a_failing_disk",
    ),
    "gate's distrust of stopping pods": Mutant(
        "store/catalog/roster.rs", " && !self.stopping.contains(&id)", "", "the_gate_counts_no_copy_on_a_memory_pod"
    ),
    "search for stray copies": Mutant(
        "store/repair/give_up.rs",
        "!found.contains(&loss.block)",
        "!found.contains(&loss.block) || true",
        "of_which_a_pod_has_a_stray_copy",
    ),
    "answer of each pod before a loss is accepted": Mutant(
        "store/rpc/peers.rs",
        "Err(fault) => Err(fault),",
        "Err(_) => Ok(vec![None; blocks.len()]),",
        "while_a_pod_does_not_say",
    ),
    "asking of pods without a lease": Mutant(
        "store/repair/give_up.rs",
        "roster.members().map(",
        "roster.members().filter(|(id, _)| roster.live.contains(id)).map(",
        "while_a_pod_does_not_say",
    ),
    "distinct receivers in a hand-over": Mutant(
        "store/repair/hand_over.rs", "if block.copies.contains(&to) {", "if false {", "two_stopping_pods_do_not_both"
    ),
    "refusal of moves to a stopping pod": Mutant(
        "rescale/execute/commit.rs",
        "if roster.stopping.contains(&copy.to) {",
        "if false {",
        "no_copy_gives_way_to_one_on_a_pod",
    ),
    "order of a hand-over": Mutant(
        "store/repair/hand_over.rs", "blocks.sort_unstable();", "blocks.reverse();", "the_blocks_with_no_other_copy"
    ),
    "fence of a stopping pod": Mutant(
        "store/catalog/roster.rs", "&& others_suffice())", "&& others_suffice() && false)", "stop_together_under_writes"
    ),
    "keeping of the newer backup in the bucket": Mutant(
        "store/offsite/generations.rs", "there[index] < Some(taken) && ", "", "a_new_backup_replaces_the_older"
    ),
    "keeping of the bucket's backup from before a restore": Mutant(
        "store/offsite/generations.rs",
        "if hold.is_some() { 2 }",
        "if hold.is_some() && false { 2 }",
        "a_new_backup_replaces_the_older",
    ),
    "bucket's own word that a backup is missing": Mutant(
        "store/offsite/generations.rs", 'refused.code == "NoSuchKey"', "true", "is_not_taken_for_an_empty_bucket"
    ),
    "end of an upload that holds a deleted backup": Mutant(
        "store/offsite/upload.rs", ".nlink() > 0", ".nlink() < 9", "one_that_is_cut_short_replaces_nothing"
    ),
    "refusal of a forgotten volume": Mutant(
        "store/catalog/members.rs",
        "joining == Joining::Again",
        "joining == Joining::Again && false",
        "a_forgotten_volume_cannot_rejoin",
    ),
    "stand-in before a replacement": Mutant(
        "reconcile/decide/pod_rules.rs",
        ".is_some_and(is_unknown)",
        ".is_some_and(|pod| is_unknown(pod) && false)",
        "a_stand_in_before_it_is_replaced",
    ),
    "stand-in before a release": Mutant(
        "reconcile/decide/pod_rules.rs",
        "unrecorded.map(",
        "unrecorded.filter(|_| false).map(",
        "a_stand_in_before_it_is_released",
    ),
    "wait for a replaced pod's claim": Mutant(
        "reconcile/decide/pod_rules.rs", ".or_else(|| await_old_claim(input, pods))", "", "once_its_old_claim_has_gone"
    ),
    "grace period before a stand-in": Mutant(
        "reconcile/decide/volume_rules.rs",
        "stranded.contains(&pod.uid) &&",
        "(stranded.contains(&pod.uid) || true) &&",
        "a_pod_whose_node_dies_before_it_joins",
    ),
    "wait for a pod that may have run": Mutant(
        "reconcile/decide/pod_rules.rs",
        "pod.is_none_or(|pod| !pod.scheduled)",
        "pod.is_none_or(|_| true)",
        "but_not_one_that_may_have_run",
    ),
    "limit of late claims to stand-ins": Mutant(
        "reconcile/decide/pod_rules.rs", "old.volume.is_stand_in() && ", "", "a_claim_that_no_record_names"
    ),
    "refusal of a released stand-in's pod": Mutant(
        "store/catalog/members.rs",
        ".any(is_doomed)",
        ".any(|old| is_doomed(old) && false)",
        "whose_stand_in_was_released",
    ),
    "tie of a stand-in to its own pod's claim": Mutant(
        "rescale/gate/permit.rs", "if is_its_pod {", "if is_its_pod || true {", "not_given_the_claim_of_a_later_pod"
    ),
    "claim of a pod that is parked": Mutant(
        "rescale/gate/permit.rs", "return Err(RemovalBlocked::NoClaim(volume.ordinal));", "", "that_keep_their_claims"
    ),
    "online copy of each block": Mutant(
        "rescale/gate/requirement.rs",
        "online_below: Some(first), ",
        "",
        "a_block_with_no_copy_below",
    ),
    "fence of a parked volume": Mutant(
        "reconcile/decide/volume_rules.rs", "&& is_awake", "&& (is_awake || true)", "a_shift_up_waits_for_its_pods"
    ),
    "waking for a claim that is gone": Mutant(
        "reconcile/parked_volumes.rs",
        "volume.is_parked() && lacks_claim(volume)",
        "lacks_claim(volume) && false",
        "whose_claim_is_gone_or_replaced",
    ),
    "cover for a failed pod": Mutant(
        "reconcile/parked_volumes.rs",
        "pod.is_none() || !roster.live.contains(&id)",
        "pod.is_none() && !roster.live.contains(&id)",
        "parked_pods_cover_for_one",
    ),
    "wait for the list of pods that cover": Mutant(
        "reconcile/parked_volumes.rs",
        "cover.pods.max(observed.size)",
        "cover.pods",
        "before_it_is_known_which_must_cover",
    ),
    "retry of a parked volume's scrub": Mutant(
        "reconcile/parked_volumes.rs",
        "Some(Ok(Ok(()))) => Ok(true),",
        "Some(Ok(Ok(()) | Err(ScrubError::Agent(_)))) => Ok(true),",
        "until_one_has_succeeded",
    ),
    "waking for a bad copy": Mutant(
        "reconcile/parked_volumes.rs",
        "(u32::MAX, WakeReason::BadCopy(pod))",
        "(pod + 1, WakeReason::BadCopy(pod))",
        "all_are_woken_for_a_bad_copy",
    ),
    # In its place, what the first release did: a source waits for 30 ms after it has served a client.
    "pacing by delay": Mutant(
        "store/transfer/sender.rs",
        "if len > 0 {",
        "if len > 0 { let hold = 30 * u64::from(self.peers.traffic.has_clients());"
        "tokio::time::sleep(std::time::Duration::from_millis(hold)).await;",
        "a_rescale_fills_wide_links",
    ),
    "closing of peers' idle connections": Mutant(
        "store/agent/service.rs", "idle.count() > most_idle", "idle.count() > 99 * most_idle", "peers_that_keep_idle"
    ),
    "memory budget": Mutant(
        "store/net/budget.rs", "self.held(usage) == 0 ||", "bytes > 0 ||", "crowds_stay_within_the_budget"
    ),
    "sync": Mutant(
        "store/volume/files.rs",
        "self.sync(file.as_file())?;",
        "",
        "nothing_is_lost_the_gate_holds_and_the_store_converges",
    ),
    "move's guard on commits": Mutant(
        "store/kv/etcd.rs",
        "self.guard.map(|guard| Condition::Empty(guard.commits.into()))",
        "None::<Condition>",
        "a_commit_waits_out_the_pause",
    ),
    "move's guard on reads": Mutant(
        "store/kv/etcd.rs",
        "Condition::Empty(guard.reads.into())",
        "Condition::Empty(guard.reads.repeat(2))",
        "a_process_that_slept_through_the_switch",
    ),
    "fence's condition on its pause": Mutant(
        "store/catalog/moving/fence.rs",
        "batch.if_unchanged(MOVE_PAUSE, pause);",
        "",
        "a_deposed_mover_can_neither_switch",
    ),
    "fence's condition on the members": Mutant(
        "store/catalog/moving/fence.rs",
        "commit_unless_written(&batch, MEMBERS, pause)",
        "commit(&batch)",
        "an_older_release_stops_the_switch",
    ),
    "move's last changes": Mutant(
        "store/catalog/moving/copy.rs",
        "self.apply(&changes).await?;",
        "drop(changes);",
        "under_load_no_call_fails",
    ),
    "move's check of the seal": Mutant(
        "store/catalog/moving/fence.rs",
        "if postgres.put_in_force(self.seal, self.revision).await? {",
        "if postgres.put_in_force(self.seal, self.revision).await.is_ok() {",
        "only_the_copy_that_the_fence_names",
    ),
}


def stale_entries() -> list[str]:
    sources = {path: path.read_text() for path in (ROOT / "src").rglob("*.rs")}
    complaints = []
    for name, mutant in MUTANTS.items():
        if sources.get(ROOT / "src" / mutant.file, "").count(mutant.check) != 1:
            complaints.append(f"{name}: src/{mutant.file} must have `{mutant.check}` exactly once")
        if not any(mutant.test in source for source in sources.values()):
            complaints.append(f"{name}: no test is named {mutant.test}")
    return complaints


def function_body(source: str, position: int) -> tuple[int, int]:
    """Where the statements of the function around a position begin and end. It relies on rustfmt's layout."""
    for head in reversed(list(FUNCTION.finditer(source, 0, position))):
        end = source.find(f"\n{head['indent']}}}\n", head.end())
        if end >= position:
            return source.index("{\n", head.end()) + 1, end
    sys.exit(f"this is in no function: {source[position : position + 60]}")


def with_mutants(source: str, mutants: dict[str, Mutant]) -> str:
    by_body: dict[tuple[int, int], list[str]] = {}
    for name, mutant in mutants.items():
        by_body.setdefault(function_body(source, source.index(mutant.check)), []).append(name)
    for (start, end), names in sorted(by_body.items(), reverse=True):
        body = source[start:end]
        changed = {name: body.replace(mutants[name].check, mutants[name].without) for name in names}
        arms = "".join(f"{json.dumps(name)} => {{{text}\n}}" for name, text in changed.items())
        source = f"{source[:start]}match crate::MUTANT.as_str() {{ {arms} _ => {{{body}\n}} }}{source[end:]}"
    return source


def build(mutants: dict[str, Mutant]) -> str:
    """Returns the program with the tests. It shares the release build's dependencies."""
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(ROOT, COPY, ignore=shutil.ignore_patterns("target", ".git"), copy_function=shutil.copy)
    for file in {mutant.file for mutant in mutants.values()}:
        path = COPY / "src" / file
        path.write_text(with_mutants(path.read_text(), {name: m for name, m in mutants.items() if m.file == file}))
    with (COPY / "src/lib.rs").open("a") as library:
        library.write(SWITCH)
    unoptimised = "--config tests/cargo.toml --config profile.release.package.elasticstore.opt-level=0"
    command = f"cargo {unoptimised} test --locked --release --lib --no-run --message-format json-render-diagnostics"
    environment = {"CARGO_TARGET_DIR": str(ROOT / "target")} | os.environ
    built = subprocess.run(command.split(), cwd=COPY, env=environment, capture_output=True, text=True, check=False)
    if built.returncode != 0:
        sys.exit(built.stderr)
    programs = [json.loads(line).get("executable") for line in built.stdout.splitlines()]
    return str(shutil.move(next(filter(None, programs)), COPY / "mutants"))


def passes(program: str, tests: list[str], mutant: str) -> bool:
    environment = os.environ | {"MUTANT": mutant}
    command = [program, "--test-threads", "8", *tests]
    result = subprocess.run(command, cwd=COPY, env=environment, capture_output=True, text=True, check=False)
    if "test result:" not in result.stdout or "running 0 tests" in result.stdout:
        sys.exit(f"{tests} did not run to their end:\n{result.stdout}{result.stderr}")
    if not mutant and result.returncode != 0:
        sys.exit(f"tests fail even with every check in place:\n{result.stdout}")
    return result.returncode == 0


def main() -> None:
    if complaints := stale_entries():
        sys.exit("\n".join(["Update tests/mutants.py to match the source.", *complaints]))
    if sys.argv[1:] == ["--check"]:
        return
    mutants = {name: MUTANTS[name] for name in sys.argv[1:] or MUTANTS}
    etcd = subprocess.check_output([ROOT / "tests/rig/cluster/cluster", "etcd"], text=True).strip()
    os.environ["PATH"] = f"{etcd}:{os.environ['PATH']}"
    postgres = subprocess.check_output([ROOT / "tests/postgres"], text=True).strip()
    os.environ["PATH"] = f"{postgres}:{os.environ['PATH']}"
    program = build(mutants)
    passes(program, [mutant.test for mutant in mutants.values()], "")
    survivors = []
    # The tests mostly wait, and one that waits in vain does so for two minutes.
    with ThreadPoolExecutor(8) as pool:
        outcomes = pool.map(lambda name: passes(program, [mutants[name].test], name), mutants)
        for name, has_passed in zip(mutants, outcomes, strict=True):
            print(f"without the {name}, {mutants[name].test} {'STILL PASSES' if has_passed else 'fails'}", flush=True)
            survivors += [name] if has_passed else []
    sys.exit(f"no test misses: {', '.join(survivors)}" if survivors else 0)


if __name__ == "__main__":
    main()
