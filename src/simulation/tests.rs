//! Runs the story of each seed.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::random::{MAX_PODS, lay_out, millis, one_in, pick};
use super::world::{SimulatedCluster, World};
use super::{agreement, clients, faults, kubelet, platform};
use crate::api::{DEGRADED, DesiredState, Phase, Status};
use crate::host::{self, simulated};
use crate::model::{Medium, Size};
use crate::plan::{Band, RescaleOptions};
use crate::store::agent::testing::LARGE;
use crate::store::catalog::Block;
use crate::store::catalog::Catalog;
use crate::store::kv::Kv;
use crate::store::kv::memory::Memory;

const FAULTS_FOR: Duration = Duration::from_secs(60);
const CONVERGES_WITHIN: Duration = Duration::from_secs(900);
const GRACE: Duration = Duration::from_secs(8);
/// Three of the clients' large objects fill one.
pub const LARGE_BLOCK: Size = Size(600 << 10);

thread_local!(static HAS_PANICKED: Cell<bool> = const { Cell::new(false) });

impl World {
    pub fn start() -> Arc<Self> {
        let memory = Memory::start();
        Self::on(memory.clone(), memory)
    }

    pub fn on(catalog: Arc<Memory>, engine: Arc<dyn Kv>) -> Arc<Self> {
        let copies = pick(2..4) as u32;
        let mut wanted = DesiredState {
            pods: pick(copies.into()..MAX_PODS) as u32,
            copies,
            medium: if one_in(2) { Medium::Disk } else { Medium::Memory },
            volume_size: Size(16 << 20),
            block_size: None,
            catalog_size: Size(0),
            restore_window: None,
            options: RescaleOptions {
                keep: one_in(4).then(|| pick(1..copies.into()) as u16),
                deadline: one_in(4).then(|| millis(1..2000)),
                ..RescaleOptions::default()
            },
            balance: one_in(4).then_some(Band { threshold: 0.0, at_once: 2 }),
            layout: None,
            grace: GRACE,
            scrub_interval: Duration::from_secs(3600),
            backup_interval: Duration::from_secs(3600),
            backup_to: None,
            maintenance: Default::default(),
            paused: false,
            autoscaling: None,
        };
        let has_gears = wanted.medium == Medium::Disk && one_in(2);
        if has_gears {
            wanted.balance = None;
            wanted.scrub_interval = Duration::from_secs(pick(50..100));
            lay_out(&mut wanted);
        }
        tracing::info!(?wanted);
        let folder =
            if Path::new("/dev/shm").is_dir() { tempfile::tempdir_in("/dev/shm") } else { tempfile::tempdir() };
        let (watchers, possible, broken, trace, evidence) = Default::default();
        let cluster = SimulatedCluster::new(wanted, has_gears).into();
        let folder = folder.unwrap();
        let world = Arc::new(Self { catalog, engine, cluster, watchers, possible, broken, trace, folder, evidence });
        let watcher = Arc::downgrade(&world);
        world.catalog.observer.get_or_init(|| {
            Box::new(move |changes| {
                let Some(world) = watcher.upgrade() else { return };
                changes.iter().for_each(|change| (&change.key, host::now_millis()).hash(&mut *world.trace.lock()));
                if changes.iter().any(|change| change.key.starts_with("block/") || change.key.starts_with("object/")) {
                    world.check();
                }
            })
        });
        tokio::spawn(kubelet::run(world.clone()));
        world
    }

    /// For stories about one fault: a store without gears, balances or early releases, which has a bucket and a few
    /// objects. It is reconciled for as long as the returned operator is kept.
    pub async fn plain_store(self: &Arc<Self>, change: impl FnOnce(&mut DesiredState)) -> platform::Operator {
        self.change(|cluster| {
            cluster.has_gears = false;
            cluster.wanted.layout = None;
            cluster.wanted.balance = None;
            cluster.wanted.options = RescaleOptions::default();
            change(&mut cluster.wanted);
        });
        let operator = platform::Operator::start(self);
        self.converge().await;
        clients::start(self).await.stop().await;
        operator
    }

    pub fn status(&self) -> Status {
        self.cluster.lock().status.clone()
    }

    /// Panics unless the status comes to be as `holds` wants it within so many seconds.
    pub async fn await_status(&self, seconds: u64, holds: impl Fn(&Status) -> bool) -> Status {
        let deadline = Instant::now() + Duration::from_secs(seconds);
        while !holds(&self.status()) {
            assert!(Instant::now() < deadline, "after {seconds} s the status is still {:?}", self.status());
            sleep(Duration::from_millis(100)).await;
        }
        self.status()
    }

    /// Panics if the store is ever not `Ready` in the next so many seconds.
    pub async fn stays_ready(&self, seconds: u64) {
        for _ in 0..seconds {
            sleep(Duration::from_secs(1)).await;
            assert_eq!(self.status().phase, Phase::Ready, "{}", self.status().message);
        }
    }

    /// Runs `reclaim`, as the user would, if the status asks for it. Returns whether it did.
    pub async fn reclaim_if_asked(&self) -> bool {
        let is_asked = self.cluster.lock().status.message.contains("`elasticstore reclaim`");
        if is_asked {
            Catalog::new(self.engine.clone()).end_hold().await.unwrap();
        }
        is_asked
    }

    pub async fn converge(&self) {
        let deadline = Instant::now() + CONVERGES_WITHIN;
        let mut calm = 0;
        let mut has_reclaimed = false;
        // Twice, since the status may be older than the last fault.
        while calm < 2 {
            sleep(Duration::from_secs(1)).await;
            has_reclaimed = has_reclaimed || self.reclaim_if_asked().await;
            let is_whole = self.incomplete_volumes().is_empty();
            let mut cluster = self.cluster.lock();
            // The refusal would hide what else the status has to say.
            cluster.refuses_template &= cluster.machines.iter().all(|machine| !machine.node.is_leaving);
            // No pod can start on a cordoned node, so only a person can bring back the last copies there.
            let are_all_silent = cluster.pods.values().all(|pod| pod.container.is_none());
            if are_all_silent || cluster.status.message.contains("bring the silent ones back") {
                cluster.machines.iter_mut().for_each(|machine| machine.node.is_leaving = false);
            }
            // No pod has run with the new template, so only a person can tell that it is the disk that fails.
            let stuck =
                cluster.status.message.strip_prefix("pod ").and_then(|rest| rest.split_once(" has not come back"));
            if let Some(ordinal) = stuck.map(|(ordinal, _)| ordinal.parse::<u32>().unwrap()) {
                let has_failed = |machine: usize| cluster.failed_disks.contains(&cluster.machines[machine].folder);
                if cluster.claims.get(&ordinal).is_some_and(|claim| has_failed(claim.machine)) {
                    cluster.claims.get_mut(&ordinal).unwrap().terminating = true;
                }
            }
            // The person corrects the spec only when the rest is done, so that must not wait for it.
            cluster.refuses_template &= !cluster.is_as_wanted() || cluster.status.is(DEGRADED);
            calm =
                if cluster.status.phase == Phase::Ready && cluster.is_as_wanted() && is_whole { calm + 1 } else { 0 };
            if Instant::now() > deadline {
                return self
                    .fail(format!("it has not converged: {:?}: {}", cluster.status.phase, cluster.status.message));
            }
        }
    }
}

pub async fn story(world: &Arc<World>, cards: usize, has_dry_run: bool) {
    let mut operator = platform::Operator::start(world);
    world.converge().await;
    let clients = clients::start(world).await;
    faults::inflict(world, &mut operator, cards, Instant::now() + FAULTS_FOR).await;
    clients.stop().await;
    // A parked volume that was destroyed is found by its scrub.
    let wanted = world.cluster.lock().wanted.clone();
    if wanted.layout.is_some() {
        sleep(wanted.scrub_interval).await;
    }
    world.converge().await;
    if world.broken.lock().is_some() {
        return;
    }
    // Pods that are woken and parked for a scrub would fail some of the last requests.
    world.change(|cluster| cluster.wanted.scrub_interval = Duration::from_secs(1 << 20));
    world.converge().await;
    clients::verify(world).await;
    world.check_at_rest();
    if has_dry_run {
        agreement::check(world).await;
    }
}

/// Draws its faults from the first `cards` of the deck.
fn run(seed: u64, cards: usize) -> Result<u64, String> {
    run_story(seed, async move |world| story(world, cards, true).await)
}

/// Returns the digest of what happened, or what went wrong.
pub fn run_story(seed: u64, story: impl AsyncFnOnce(&Arc<World>) + Send + 'static) -> Result<u64, String> {
    run_story_on(seed, World::start, story)
}

pub fn run_story_on(
    seed: u64,
    start: impl FnOnce() -> Arc<World> + Send + 'static,
    story: impl AsyncFnOnce(&Arc<World>) + Send + 'static,
) -> Result<u64, String> {
    static HOOKS: Once = Once::new();
    HOOKS.call_once(|| {
        // A task's panic would otherwise pass for a crash.
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            report(panic);
        }));
        let clock: fn(&mut tracing_subscriber::fmt::format::Writer<'_>) -> _ =
            |out| write!(out, "{}", host::now_millis());
        let filter = tracing_subscriber::EnvFilter::try_from_default_env().unwrap_or_else(|_| "off".into());
        let _ = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_timer(clock).try_init();
    });
    let run = async move || {
        simulated::begin(seed);
        let world = start();
        let watch = async {
            while world.broken.lock().is_none() && !HAS_PANICKED.get() {
                sleep(Duration::from_secs(1)).await;
                world.check();
            }
        };
        tokio::select! {
            biased;
            () = watch => {}
            () = story(&world) => {}
        }
        // The world and its processes hold each other.
        world.cluster.lock().pods.clear();
        let broken = world.broken.lock().take().or(HAS_PANICKED.get().then(|| "a task panicked".into()));
        broken.map_or_else(|| Ok(world.trace.lock().finish()), Err)
    };
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let outcome = std::thread::Builder::new().stack_size(16 << 20).spawn(move || runtime().block_on(run()));
    outcome.unwrap().join().unwrap_or(Err("it panicked".into()))
}

#[test]
fn nothing_is_lost_the_gate_holds_and_the_store_converges() {
    run_seeds("0..200", None);
}

#[test]
fn large_blocks_and_their_holes_lose_nothing() {
    run_seeds("0..100", Some(LARGE_BLOCK));
}

#[test]
fn blocks_that_are_merged_under_faults_lose_nothing() {
    const OLD: usize = 24;
    let story = async |world: &Arc<World>| {
        let mut operator = world
            .plain_store(|wanted| {
                wanted.volume_size = Size(64 << 20);
                wanted.backup_interval = Duration::from_secs(60);
            })
            .await;
        for key in 0..OLD {
            assert!(clients::write_through(world, 0, &format!("old-{key}"), Some(format!("{key}-{LARGE}"))).await);
        }
        let old = world.catalog.records::<Block>("block/");
        world.change(|cluster| cluster.wanted.block_size = Some(Size(16 << 20)));
        faults::inflict(world, &mut operator, faults::CARDS, Instant::now() + FAULTS_FOR).await;
        world.converge().await;
        let has_moved = |key: usize| {
            let objects = world.evidence.objects(&world.catalog);
            let block = objects[&format!("old-{key}")].only_extent().unwrap().block.to_string();
            old.iter().all(|(id, _)| *id != block)
        };
        let deadline = Instant::now() + CONVERGES_WITHIN;
        while !(0..OLD).all(has_moved) {
            assert!(Instant::now() < deadline, "the blocks were not merged");
            world.reclaim_if_asked().await;
            sleep(Duration::from_secs(5)).await;
        }
        clients::verify(world).await;
    };
    for seed in 0..12 {
        run_story(seed, story).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
    }
}

fn run_seeds(usual: &str, block_size: Option<Size>) {
    // The check of the dry run follows the faults, and is a large part of a seed's time.
    let every = std::env::var("DRY_RUN_EVERY").map_or(1, |n| n.parse().expect("DRY_RUN_EVERY must be a number"));
    let run = |seed: u64| {
        run_story(seed, async move |world| {
            world.cluster.lock().wanted.block_size = block_size;
            story(world, faults::CARDS, seed.is_multiple_of(every)).await;
        })
    };
    for_each_seed("SEEDS", usual, run);
}

/// The seeds in the environment's `variable` take the place of the `usual` ones.
pub fn for_each_seed(variable: &str, usual: &str, run: impl Fn(u64) -> Result<u64, String> + Sync) {
    let seeds = std::env::var(variable).unwrap_or(usual.into());
    let (first, end) = seeds.split_once("..").unwrap_or_else(|| panic!("{variable} must be like 0..200"));
    let seeds = Mutex::new(first.parse::<u64>().unwrap()..end.parse().unwrap());
    let failures = Mutex::new(Vec::new());
    let next = || seeds.lock().next().filter(|_| failures.lock().len() < 10);
    std::thread::scope(|threads| {
        for _ in 0..std::thread::available_parallelism().map_or(1, Into::into) {
            threads.spawn(|| {
                while let Some(seed) = next() {
                    if let Err(why) = run(seed) {
                        failures.lock().push(format!("{variable}={seed}..{}: {why}", seed + 1));
                    }
                }
            });
        }
    });
    let failures = failures.into_inner();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[test]
fn a_dead_pod_is_replaced_while_another_has_a_failing_disk() {
    for seed in [206, 264] {
        run(seed, 24).unwrap();
    }
}

#[test]
fn garbage_on_the_volumes_does_not_set_a_dry_run_apart_from_the_waking_that_follows() {
    for seed in [312, 442, 488, 4123] {
        run(seed, 24).unwrap();
    }
}

#[test]
fn a_volume_that_was_forgotten_does_not_push_its_successor_out() {
    run(929, 24).unwrap();
}

#[test]
fn a_rescale_goes_around_a_volume_that_is_full_of_withheld_garbage() {
    run(1051, 24).unwrap();
}

#[test]
fn a_shrink_that_fits_only_without_withheld_garbage_names_a_remedy_that_works() {
    run(4347, 24).unwrap();
}

#[test]
fn a_store_converges_in_the_runs_in_which_it_once_did_not() {
    let runs = [
        (91, 26, "the spare of a roll was drained"),
        (9870, 24, "a release and a repair waited for each other"),
        (15493, 24, "silent pods were restarted on cordoned nodes"),
        (15793, 24, "a disk failed while another pod was drained"),
        (16273, 24, "a spare's disk failed while another pod was drained"),
        (16492, 24, "a disk failed while a spare was drained"),
        (18046, 24, "a repair needed `reclaim`"),
        (19830, 24, "a pod that had not joined was parked on a dead node"),
        (23899, 26, "a store that was full of withheld copies did not name `reclaim`"),
        (40269, 26, "the simulation's power cut filled a short file with zeros, and so spoilt both of two copies"),
        (41626, 26, "a scrub hid from the leader that a predecessor had taken its term"),
        (48059, 26, "the same kept a lost parked volume from being found"),
        (87107, 26, "a pod that was half released was replaced for its old template, again and again"),
        (105_531, 26, "a pod was released just as its successor got a claim, which then stayed for ever"),
        (115_755, 26, "the last write needed `reclaim`"),
        (119_650, 26, "a repack between the dry run and the grow left a block to the trash"),
    ];
    for (seed, cards, cause) in runs {
        run(seed, cards).expect(cause);
    }
}

#[test]
fn a_seed_repeats_its_run() {
    let [first, again, other] = [1, 1, 2].map(|seed| run(seed, faults::CARDS).unwrap());
    assert_eq!(first, again);
    assert_ne!(first, other);
}
