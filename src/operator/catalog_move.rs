//! Runs the move of a store's catalog from etcd to PostgreSQL for as long as the spec asks for it, and reports on it.
//!
//! The fence in etcd decides which catalog is in force. Once it stands, an annotation on the store says so. From then on
//! the operator treats the store as one without etcd: it neither needs the old one, nor deletes it, nor makes it again.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use kube::api::{DeleteParams, Patch};
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use super::catalog_link::{connect_etcd, has_etcd, has_moved, own_etcd_exists};
use super::cluster::Cluster;
use super::postgres::handed_login;
use super::requests::{merging, record, unless_overtaken};
use super::resources::Names;
use super::workloads::Workloads;
use crate::api::{CATALOG, CATALOG_MOVED, CATALOG_MOVING, ElasticStore, Event, EventReason, MOVED_TO_POSTGRES};
use crate::host::spawn_essential;
use crate::reconcile::ObservedCatalog;
use crate::store::catalog::moving::{Progress, call_off, move_catalog};
use crate::store::kv::Postgres;

/// After an error. It doubles, since each try reads all of etcd.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
const LOOK_FOR_LOGIN_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Move,
    CallOff,
}

/// The reason and message of the condition `CatalogMoving`.
type Report = Arc<Mutex<Option<(&'static str, String)>>>;

#[derive(Default)]
pub struct CatalogMove {
    task: Option<(Goal, AbortOnDropHandle<()>)>,
    report: Report,
}

impl CatalogMove {
    /// Starts or ends the work as the spec asks, and adds its state to `observed`.
    pub fn follow(
        &mut self,
        cluster: &Cluster,
        names: &Names<'_>,
        workloads: &Workloads,
        observed: &mut ObservedCatalog,
    ) {
        let store = names.store;
        if has_moved(store) {
            self.task = None;
            // The old etcd's health no longer matters, and a store that stops does not wait for it.
            observed.members.clear();
            observed.claims.clear();
            observed.move_condition =
                after_the_move(names, workloads).map(|(reason, text)| (CATALOG_MOVED, reason, text));
            return;
        }
        let was_moving = self.task.is_some() || store.status.as_ref().is_some_and(|status| status.is(CATALOG_MOVING));
        let goal = match store.spec.catalog.postgres {
            Some(_) => has_etcd(names, workloads).then_some(Goal::Move),
            None => was_moving.then_some(Goal::CallOff),
        };
        let is_called_off = matches!(&self.task, Some((Goal::CallOff, task)) if task.is_finished());
        if is_called_off && goal == Some(Goal::CallOff) {
            return;
        }
        if goal.is_some() && (store.spec.paused || store.spec.replicas == Some(0)) {
            self.task = None;
            observed.move_condition = Some((CATALOG_MOVING, "Waiting", "the move waits for the store to run".into()));
            return;
        }
        // A move that has ended has written the annotation, unless the store has been replaced with one that lacks it.
        self.task.take_if(|(running, task)| Some(*running) != goal || task.is_finished());
        if let Some(goal) = goal.filter(|_| self.task.is_none()) {
            self.report = Arc::new(Some(("Waiting", "waiting for a login to PostgreSQL that works".into())).into());
            let work = Work { cluster: cluster.clone(), store: store.clone(), report: self.report.clone() };
            self.task = Some((goal, AbortOnDropHandle::new(spawn_essential("move of the catalog", work.run(goal)))));
        }
        let report = self.report.lock().clone().filter(|_| goal.is_some());
        observed.move_condition = report.map(|(reason, text)| (CATALOG_MOVING, reason, text));
    }
}

/// The reason and message of the condition `CatalogMoved`.
fn after_the_move(names: &Names<'_>, workloads: &Workloads) -> Option<(&'static str, String)> {
    if names.store.spec.catalog.postgres.is_none() {
        let text = "the catalog has moved to PostgreSQL and stays there; put spec.catalog.postgres back";
        return Some(("NotInSpec", text.into()));
    }
    own_etcd_exists(names, workloads).then(|| ("EtcdKept", format!("the catalog is in PostgreSQL; {}", removal(names))))
}

fn removal(names: &Names<'_>) -> String {
    match names.store.spec.catalog.external {
        Some(_) => format!("the keys under {} in the old etcd may be deleted", names.etcd_root()),
        None => format!(
            "remove the old etcd with `kubectl -n {} delete statefulset,pvc,service,pdb,configmap -l {}`",
            names.namespace,
            names.selector_of(CATALOG)
        ),
    }
}

struct Work {
    cluster: Cluster,
    store: ElasticStore,
    report: Report,
}

impl Work {
    /// Each try connects anew, and so takes up a new password or certificate.
    async fn run(self, goal: Goal) {
        let mut pause = FIRST_PAUSE;
        loop {
            let outcome = match goal {
                Goal::Move => Box::pin(self.try_to_move()).await,
                Goal::CallOff => Box::pin(self.try_to_call_off()).await,
            };
            let Err(error) = outcome else { return };
            let text = format!("the move to PostgreSQL failed, and is tried again: {error:#}");
            tracing::warn!("{text}");
            *self.report.lock() = Some(("Failing", text));
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.cluster.client.clone(), &self.store.namespace().unwrap_or_default())
    }

    async fn announce(&self, reason: EventReason, text: String) {
        tracing::info!("{text}");
        record(&self.cluster.recorder, &self.store, Event::normal(reason, text)).await;
    }

    async fn try_to_move(&self) -> anyhow::Result<()> {
        let names = Names::of(&self.store);
        // The operator hands it out once it has made the schema, or found it to be the store's.
        let login = loop {
            match handed_login(&self.secrets(), &names).await? {
                Some(login) => break login,
                None => tokio::time::sleep(LOOK_FOR_LOGIN_EVERY).await,
            }
        };
        let postgres = Postgres::new(&login.address()?, &login.schema)?;
        let (etcd, _) = connect_etcd(&self.secrets(), &names).await?;
        if !postgres.is_in_force().await? {
            let text = format!("copying the catalog from etcd to the schema {} in PostgreSQL", login.schema);
            self.announce(EventReason::CatalogMoveStarted, text).await;
        }
        let report = |progress: Progress| *self.report.lock() = Some((reason(&progress), progress.to_string()));
        // It may name another database, which the pods would then use.
        let new_login = async {
            while !handed_login(&self.secrets(), &names).await.is_ok_and(|now| now.as_ref() != Some(&login)) {
                tokio::time::sleep(LOOK_FOR_LOGIN_EVERY).await;
            }
        };
        tokio::select! {
            pause = move_catalog(&etcd, &postgres, &report) => self.note_switch(pause?).await,
            () = new_login => anyhow::bail!("the login has changed"),
        }
    }

    async fn note_switch(&self, pause: Option<Duration>) -> anyhow::Result<()> {
        let names = Names::of(&self.store);
        let uid = self.store.uid();
        let patch = Patch::Merge(json!({"metadata": {"uid": uid, "annotations": {MOVED_TO_POSTGRES: uid}}}));
        let stores = Api::<ElasticStore>::namespaced(self.cluster.client.clone(), &names.namespace);
        let pause = pause.map(|pause| format!(", after writes had paused for {:.1} s", pause.as_secs_f64()));
        let text = format!("the catalog is now in PostgreSQL{}; {}", pause.unwrap_or_default(), removal(&names));
        // The annotation ends this task, so the event is sent by another.
        let Self { cluster, store, report } = self;
        let work = Self { cluster: cluster.clone(), store: store.clone(), report: report.clone() };
        let name = names.name;
        let noted = tokio::spawn(async move {
            stores.patch(&name, &merging(), &patch).await?;
            work.announce(EventReason::CatalogMoved, text).await;
            anyhow::Ok(())
        });
        noted.await?
    }

    async fn try_to_call_off(&self) -> anyhow::Result<()> {
        let names = Names::of(&self.store);
        *self.report.lock() = Some(("CallingOff", "calling off the move to PostgreSQL".into()));
        if !call_off(&connect_etcd(&self.secrets(), &names).await?.0).await? {
            return self.note_switch(None).await;
        }
        // Only now, since after a switch the pods would need it.
        if handed_login(&self.secrets(), &names).await?.is_some() {
            unless_overtaken(self.secrets().delete(&names.postgres_login_secret(), &DeleteParams::default()).await)?;
        }
        let text = format!(
            "the catalog stays in etcd; to be rid of its unfinished copy, drop the schema {} and delete the Secret {}",
            names.postgres_schema(),
            names.postgres_owner_secret()
        );
        self.announce(EventReason::CatalogMoveCalledOff, text).await;
        Ok(())
    }
}

fn reason(progress: &Progress) -> &'static str {
    match progress {
        Progress::Copying { .. } => "Copying",
        Progress::Comparing { .. } => "Comparing",
        Progress::Waiting(_) => "Waiting",
        Progress::Switching => "Switching",
    }
}
