//! A made-up store for the stories about `decide`.

use std::time::Duration;

use super::input::{DecisionInput, FitCheck, Overdue, WakeReason};
use super::rules::{Decision, decide};
use super::step::Step;
use super::target::{Limits, Target};
use crate::api::{BalanceGoal, DesiredState, RescaleReport};
use crate::host::{Id, VolumeId};
use crate::model::{Medium, Size};
use crate::reconcile::platform::{Claim, Observed, ObservedPod};
use crate::rescale::{CurrentRescale, Emptied, Goal, HowEmptied, Roll};
use crate::store::catalog::VolumeState::{self, Active, Retired};
use crate::store::catalog::{NEWEST_FORMAT, Roster, Versioned, VolumeRecord};

/// A store whose pods, claims and volumes are numbered by their ordinals.
pub struct Fixture {
    pub platform: Observed,
    pub roster: Roster,
    pub rescale: Option<CurrentRescale>,
    pub fit: FitCheck,
    pub empty_from: Option<u32>,
    pub overdue: Overdue,
    pub lacks_room: bool,
    pub lacks_copies: bool,
    pub recopy: bool,
    pub without_spares: Option<u32>,
    pub roll: Option<Roll>,
    pub balance: Option<BalanceGoal>,
    pub parkable: bool,
    pub called: Option<(u32, WakeReason)>,
}

pub fn ids(ordinals: std::ops::Range<u64>) -> Vec<VolumeId> {
    ordinals.map(Id).collect()
}

pub fn retired(ordinal: u32) -> VolumeState {
    Retired { claim: Some(format!("claim-{ordinal}")), in_place: false }
}

pub fn migrate(pods: u32) -> Step {
    Step::Migrate(Goal { pods, ..Goal::default() }, None)
}

pub fn even_out(pods: u32) -> Step {
    Step::Migrate(Goal { pods, even_out: true, ..Goal::default() }, None)
}

impl Fixture {
    pub fn at_rest(pods: u32) -> Self {
        let wanted = DesiredState {
            pods,
            copies: 3,
            medium: Medium::Disk,
            volume_size: Size(1),
            block_size: None,
            catalog_size: Size(1),
            restore_window: None,
            options: Default::default(),
            balance: None,
            layout: None,
            grace: Duration::MAX,
            scrub_interval: Duration::MAX,
            backup_interval: Duration::MAX,
            backup_to: None,
            maintenance: Default::default(),
            paused: false,
            autoscaling: None,
        };
        let mut world = Self {
            platform: Observed::new(wanted, pods),
            roster: Roster::default(),
            rescale: None,
            fit: FitCheck::Unknown,
            empty_from: None,
            overdue: Overdue::default(),
            lacks_room: false,
            lacks_copies: false,
            recopy: false,
            without_spares: None,
            roll: None,
            balance: None,
            parkable: false,
            called: None,
        };
        (0..pods).for_each(|ordinal| world.join(ordinal));
        assert_eq!(world.next(), Step::Rest);
        world
    }

    pub fn draining(from: u32, to: u32) -> Self {
        let mut world = Self::at_rest(from);
        world.platform.wanted.pods = to;
        assert_eq!(world.next(), Step::CheckFit { pods: to });
        world.fit = FitCheck::Fits;
        assert_eq!(world.next(), migrate(to));
        world.rescale.as_mut().unwrap().report = Some(RescaleReport::default());
        world
    }

    pub fn join(&mut self, ordinal: u32) {
        self.join_as(ordinal, ordinal);
    }

    /// A pod, claim and volume with another number take the ordinal.
    pub fn join_as(&mut self, ordinal: u32, number: u32) {
        let id = Id(number.into());
        let pod = format!("pod-{number}");
        self.platform
            .pods
            .insert(ordinal, ObservedPod { uid: pod.clone(), scheduled: true, ready: true, ..ObservedPod::default() });
        self.platform.claims.insert(ordinal, Claim { uid: format!("claim-{number}"), bound: true, ..Claim::default() });
        let node = String::new();
        let zone = String::new();
        let address = ([127, 0, 0, 1], 1).into();
        let value = VolumeRecord {
            state: Active,
            ordinal,
            capacity: 1,
            node,
            zone,
            address,
            pod,
            claim: None,
            session: Id(0),
            holes: true,
            format: Some(NEWEST_FORMAT),
        };
        self.roster.volumes.insert(id, Versioned { value, revision: 1 });
        self.roster.live.insert(id);
    }

    pub fn upgrade(&mut self) {
        self.platform.pods.values_mut().for_each(|pod| pod.outdated = true);
    }

    /// Starts the spare pod that the next step asks for.
    pub fn add_spare(&mut self) {
        let spare = self.platform.size;
        assert_eq!((self.next(), self.fenced()), (Step::Grow { pods: spare + 1 }, vec![]));
        self.platform.size += 1;
        self.join(spare);
    }

    pub fn set(&mut self, ordinal: u32, state: VolumeState) {
        let volume = &mut self.roster.volumes.get_mut(&Id(ordinal.into())).unwrap().value;
        volume.state = state;
    }

    pub fn pod(&mut self, ordinal: u32) -> &mut ObservedPod {
        self.platform.pods.get_mut(&ordinal).unwrap()
    }

    pub fn fenced(&self) -> Vec<VolumeId> {
        self.roster.volumes.iter().filter(|(_, volume)| volume.is_fenced()).map(|(id, _)| *id).collect()
    }

    pub fn input(&self) -> DecisionInput<'_> {
        let how = if self.parkable { HowEmptied::ForParking } else { HowEmptied::Wholly };
        DecisionInput {
            platform: &self.platform,
            roster: &self.roster,
            rescale: self.rescale.as_ref(),
            fit: &self.fit,
            all_probed: true,
            is_migrating: false,
            emptied: self.empty_from.map(|first| Emptied { first, how }),
            gate_shut: None,
            overdue: &self.overdue,
            lacks_room: self.lacks_room,
            restarted: None,
            uneven: false,
            balance: self.balance,
            lacks_copies: self.lacks_copies,
            recopy: self.recopy,
            without_spares: self.without_spares,
            roll: self.roll.as_ref(),
            gear_target: None,
            tidy: false,
        }
    }

    /// Takes the steps that only write to the catalog, and returns the first other one.
    pub fn next(&mut self) -> Step {
        self.next_decision().step
    }

    pub fn next_decision(&mut self) -> Decision {
        for _ in 0..20 {
            let target = Target::new(self.input(), Limits { called: self.called, ..Limits::default() });
            let decision = decide(target.apply(self.input()));
            match decision.step.clone() {
                Step::Configure(value) => {
                    self.recopy |= self.roster.settings.as_ref().is_some_and(|old| old.copies != value.copies);
                    self.roster.settings = Some(Versioned { value, revision: 1 });
                    self.empty_from = None;
                }
                Step::Begin(current) => {
                    let wanted = target.platform.wanted.pods;
                    self.without_spares = Some(wanted).filter(|&pods| pods < current.to).or(self.without_spares);
                    self.rescale = Some(current);
                    self.fit = FitCheck::Unknown;
                    self.empty_from = None;
                }
                Step::SetState(volumes, state) => {
                    volumes.iter().for_each(|id| self.set(id.0 as u32, state.clone()));
                    self.overdue.silent.retain(|id| !volumes.contains(id));
                }
                Step::Describe(volumes) => {
                    self.roster
                        .volumes
                        .extend(volumes.into_iter().map(|(id, value)| (id, Versioned { value, revision: 1 })));
                }
                Step::GiveUp(value) => drop(
                    self.roster.volumes.insert(Id(100 + u64::from(value.ordinal)), Versioned { value, revision: 1 }),
                ),
                Step::Forget(volume) => drop(self.roster.volumes.remove(&volume)),
                Step::Conclude => self.rescale = None,
                _ => return decision,
            }
        }
        panic!("it goes round in circles");
    }
}
