//! What the status says about a store's catalog: its members, its database and its room.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::platform::ObservedCatalog;
use crate::api::{
    AVAILABLE, CATALOG_DEGRADED, CATALOG_FILLING, CATALOG_NOT_DURABLE, CATALOG_NOT_GROWN, CatalogMember, Event,
    EventReason, MOST_ETCD_QUOTA, Phase, Status,
};
use crate::model::Size;

/// A member that only restarts is back within this time.
const RESTART: Duration = Duration::from_secs(30);
/// The alert `ElasticStoreCatalogFilling` has this number too.
const FILLING_PERCENT: u64 = 80;

#[derive(Default)]
pub struct CatalogHealth {
    members: Vec<CatalogMember>,
    problem: Option<String>,
    move_condition: Option<(&'static str, &'static str, String)>,
    /// By name: since when each member has been down, and whether an event has said so.
    down: BTreeMap<String, (Instant, bool)>,
}

impl CatalogHealth {
    /// Returns an event for each member that has just been found to stay down.
    pub fn observe(&mut self, catalog: &ObservedCatalog, phase: Phase) -> Vec<Event> {
        let ObservedCatalog { members, problem, move_condition, .. } = catalog;
        self.move_condition.clone_from(move_condition);
        self.problem.clone_from(problem);
        members.clone_into(&mut self.members);
        let down = members.iter().filter(|member| !member.ready && !phase.is_out_of_service());
        let since = |member: &CatalogMember| self.down.get(&member.name).copied().unwrap_or((Instant::now(), false));
        self.down = down.map(|member| (member.name.clone(), since(member))).collect();
        let mut is_news = |member: &&CatalogMember| {
            let overdue = self.down.get_mut(&member.name).filter(|(since, _)| since.elapsed() >= RESTART);
            overdue.is_some_and(|(_, is_told)| !std::mem::replace(is_told, true))
        };
        let event = |member| Event::warning(EventReason::CatalogMemberDown, describe(member));
        members.iter().filter(&mut is_news).map(event).collect()
    }

    pub fn has_member_down(&self) -> bool {
        !self.down.is_empty()
    }

    /// Why the catalog cannot be reached, if the platform knows of a reason.
    pub fn outage(&self) -> Option<String> {
        let down = || self.members.iter().filter(|member| !member.ready);
        let explained = down().find(|member| member.problem.is_some());
        self.problem.clone().or(explained.filter(|_| 2 * down().count() > self.members.len()).map(describe))
    }

    /// It must come before any other condition is added.
    pub fn add_to(&self, mut status: Status) -> Status {
        let is_overdue = |member: &&CatalogMember| self.down.get(&member.name).is_some_and(|(_, is_told)| *is_told);
        let message = self.members.iter().filter(is_overdue).map(describe).reduce(|all, next| format!("{all}; {next}"));
        if let Some(message) = message.as_ref().filter(|_| matches!(status.phase, Phase::Ready | Phase::Balancing)) {
            status.set(Phase::Degraded, message.clone(), status.is(AVAILABLE), false);
        }
        status.catalog_members.clone_from(&self.members);
        self.add_move_to(status.with_condition(CATALOG_DEGRADED, "MemberDown", message))
    }

    /// Every status must have it, since a move can be called off only while its condition shows.
    pub fn add_move_to(&self, status: Status) -> Status {
        match self.move_condition.clone() {
            Some((condition, reason, message)) => status.with_condition(condition, reason, Some(message)),
            None => status,
        }
    }
}

/// Adds the conditions that leave a store `Ready`. `usage` is the catalog's bytes and its cap.
pub fn add_warnings(status: Status, catalog: &ObservedCatalog, usage: Option<(u64, Option<u64>)>) -> Status {
    let (reason, delay) = catalog.growth_delay.clone().unzip();
    status
        .with_condition(CATALOG_NOT_DURABLE, "UnsafeSettings", catalog.risks.clone())
        .with_condition(CATALOG_FILLING, "NearCap", usage.and_then(|(used, cap)| filling(used, cap?, catalog)))
        .with_condition(CATALOG_NOT_GROWN, reason.unwrap_or_default(), delay)
}

/// The message has no figure that changes with each object, since each change is a write to the API server.
fn filling(used: u64, cap: u64, catalog: &ObservedCatalog) -> Option<String> {
    let growth = match () {
        () if catalog.members.is_empty() => "raise etcd's quota, or ",
        () if cap < MOST_ETCD_QUOTA / 4 * 3 => "raise spec.catalog.size, up to 17Gi, or ",
        () => "etcd can grow no further, so ",
    };
    (used > cap / 100 * FILLING_PERCENT).then(|| {
        format!(
            "the catalog has over {FILLING_PERCENT}% of the {} at which it refuses new objects; {growth}move it to \
             PostgreSQL with spec.catalog.postgres",
            Size(cap)
        )
    })
}

fn describe(CatalogMember { name, problem, .. }: &CatalogMember) -> String {
    let because = problem.as_ref().map(|problem| format!(": {problem}")).unwrap_or_default();
    format!("the catalog's member {name} is down{because}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_catalog_near_its_cap_names_the_remedies_that_are_left_and_stays_ready() {
        let own = ObservedCatalog { members: vec![CatalogMember::default()], ..ObservedCatalog::default() };
        let message = |catalog, used: u64, cap: Option<u64>| {
            let mut ready = Status::default();
            ready.set(Phase::Ready, String::new(), true, false);
            let status = add_warnings(ready, catalog, Some((used << 20, cap.map(|cap| cap << 20))));
            assert_eq!((status.phase, status.is(CATALOG_FILLING)), (Phase::Ready, !status.message.is_empty()));
            status.message
        };
        assert_eq!([message(&own, 790, Some(1000)), message(&own, 1 << 20, None)], ["", ""]);
        let external = ObservedCatalog::default();
        for (text, remedy) in [
            (message(&own, 810, Some(1000)), "raise spec.catalog.size"),
            (message(&own, 6000, Some(6144)), "can grow no further"),
            (message(&external, 810, Some(1000)), "raise etcd's quota"),
        ] {
            assert!(text.contains(remedy) && text.contains("spec.catalog.postgres"), "{text}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_stays_down_is_told_of_once_and_one_that_restarts_is_not() {
        let member = |(number, ready)| CatalogMember { name: format!("etcd-{number}"), ready, problem: None };
        let members: Vec<_> = [true, false, true].into_iter().enumerate().map(member).collect();
        let catalog = ObservedCatalog { members: members.clone(), ..ObservedCatalog::default() };
        let mut ready = Status::default();
        ready.set(Phase::Ready, String::new(), true, false);
        let mut health = CatalogHealth::default();
        for (events, phase) in [(0, Phase::Ready), (1, Phase::Degraded), (0, Phase::Degraded)] {
            assert_eq!(health.observe(&catalog, Phase::Ready).len(), events);
            let status = health.add_to(ready.clone());
            assert_eq!((status.phase, status.is(CATALOG_DEGRADED)), (phase, phase == Phase::Degraded));
            assert!(status.is(AVAILABLE) && status.catalog_members == members);
            tokio::time::sleep(RESTART).await;
        }
    }
}
