//! Serves the BucketAccesses of one store.
//!
//! A pass writes the list of keys first, since revoking must not wait for the catalog. A team's Secret comes last, once
//! the bucket is there and the pods take the keys, so that a client which starts from it is not refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use kube::Client;
use tokio::sync::watch;
use tokio::time::Instant;

use super::buckets;
use super::key_list::{self, Found};
use super::key_secret::KeySecret;
use super::policy::{self, Accesses, Grant};
use super::state::State;
use super::statuses::Statuses;
use super::team_secrets::{self, TeamSecrets};
use super::uptake::Uptake;
use crate::api::{ElasticStore, Phase};
use crate::host::now_millis;
use crate::operator::catalog_link::CatalogLink;
use crate::operator::observation::brief;
use crate::operator::resources::Names;
use crate::operator::secret_fields::Fields;
use crate::reconcile::{BucketFigures, Buckets};
use crate::store::catalog::Catalog;
use crate::store::s3::{TeamKey, TeamKeys};

/// The pause after a pass grows from the one to the other as the last change gets older.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Changes that come in a burst are handled together, since each new list of keys touches every pod.
const GATHER: Duration = Duration::from_millis(200);

#[derive(Clone, Default)]
pub struct Input {
    pub store: Option<Arc<ElasticStore>>,
    pub accesses: Accesses,
}

impl Input {
    /// What calls for a pass at once when it changes.
    pub fn basis(&self) -> impl PartialEq + use<> {
        let store = self.store.as_ref().map(|store| {
            let ready = store.status.as_ref().map(|status| status.ready_replicas);
            (store.metadata.uid.clone(), store.metadata.generation, ready, shows_quota(store))
        });
        (store, Vec::from_iter(self.accesses.iter().map(|(uid, access)| (uid.clone(), access.metadata.generation))))
    }
}

fn shows_quota(store: &ElasticStore) -> bool {
    store.status.iter().flat_map(|status| &status.buckets).any(|bucket| bucket.quota_bytes.is_some())
}

pub struct Worker {
    client: Client,
    /// False if the store's namespace is not the operator's to look at.
    is_served: bool,
    secrets: TeamSecrets,
    statuses: Statuses,
    known: Known,
    last_change: Instant,
}

/// What is known of the store. It is forgotten when another takes its name.
#[derive(Default)]
struct Known {
    uid: Option<String>,
    catalog: Option<Catalog>,
    uptake: Uptake,
    figures: BucketFigures,
    /// The last that could be read. Pods go on serving while the certificate's Secret is missing.
    shared_fields: Option<Fields>,
}

/// What a store that serves says of its buckets.
struct Provided {
    usage: Buckets,
    refused: BTreeMap<String, String>,
}

impl Worker {
    pub fn new(client: Client, is_served: bool) -> Self {
        Self {
            client,
            is_served,
            secrets: TeamSecrets::default(),
            statuses: Statuses::default(),
            known: Known::default(),
            last_change: Instant::now(),
        }
    }

    pub async fn run(mut self, mut inputs: watch::Receiver<Input>) {
        loop {
            let Input { store, accesses } = inputs.borrow_and_update().clone();
            let has_work = if let Some(store) = store {
                self.pass(&store, &accesses).await.unwrap_or_else(|error| {
                    tracing::warn!(error = format!("{error:#}"), "could not serve the BucketAccesses");
                    true
                })
            } else {
                self.known = Known::default();
                let state = if self.is_served { State::StoreNotFound } else { State::StoreOutOfReach };
                let states = accesses.keys().map(|uid| (uid.clone(), state.clone())).collect();
                self.statuses.publish(&self.client, &accesses, &states, &Buckets::new()).await;
                true
            };
            let pause = (self.last_change.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            tokio::select! {
                changed = inputs.changed() => {
                    let Ok(()) = changed else { return };
                    self.last_change = Instant::now();
                    tokio::time::sleep(GATHER).await;
                }
                () = tokio::time::sleep(pause), if has_work => {}
            }
        }
    }

    /// Returns whether there is anything to look after until the input changes.
    async fn pass(&mut self, store: &ElasticStore, accesses: &Accesses) -> anyhow::Result<bool> {
        let names = Names::of(store);
        if self.known.uid != store.metadata.uid {
            self.known = Known { uid: store.metadata.uid.clone(), ..Known::default() };
        }
        let mut list = KeySecret::read(&self.client, &names).await?;
        let (mut states, mut grants) = (BTreeMap::new(), BTreeMap::new());
        for (uid, verdict) in policy::admit(store, accesses, &list.held) {
            match verdict {
                Ok(grant) => drop(grants.insert(uid, grant)),
                Err(refusal) => drop(states.insert(uid, refusal)),
            }
        }
        let admitted = grants.keys().map(|uid| (uid.clone(), accesses[uid].clone())).collect();
        self.secrets.refresh(&self.client, &admitted).await;

        let version_before = list.held.version;
        let wanted = self.next_keys(&list.held, &grants);
        if let Err(error) = list.write(&names, &wanted).await {
            tracing::warn!(error = format!("{error:#}"), "could not store the teams' keys");
            let unstored = accesses.keys().filter(|uid| wanted.keys.get(*uid) != list.held.keys.get(*uid));
            states.extend(unstored.map(|uid| (uid.clone(), State::KeysNotStored)));
        }
        let is_new = list.held.version != version_before;
        if is_new {
            self.last_change = Instant::now();
        }
        let provided = self.provide(&names, &list.held, &grants, is_new).await;

        for (uid, access) in admitted.iter().filter(|(uid, _)| !states.contains_key(*uid)).collect::<Vec<_>>() {
            let state = match (self.secrets.found(uid), list.held.keys.get(uid)) {
                (Found::Foreign, _) => State::SecretTaken,
                // The status stays as it is until the Secret can be read.
                (Found::Unknown, _) | (_, None) => continue,
                (_, Some(key)) => match self.deliverable(key, &provided) {
                    Ok(shared) => match self.secrets.deliver(&self.client, access, key, &shared).await {
                        Ok(()) => State::Ready,
                        Err(error) => State::SecretRefused(brief(&error.to_string())),
                    },
                    Err(state) => state,
                },
            };
            states.insert(uid.clone(), state);
        }
        // Before any status says Ready, so that deleting a Secret from then on gives new keys.
        let is_stored = wanted == list.held;
        if is_stored {
            list.write(&names, &self.next_keys(&list.held, &grants)).await?;
        }
        let has_work = !accesses.is_empty()
            || !is_stored
            || self.known.uptake.has_earlier_than(list.held.version)
            || (self.known.uptake.has_pods() && provided.is_err());
        let usage = provided.map(|provided| self.known.figures.follow(&provided.usage).clone()).unwrap_or_default();
        self.statuses.publish(&self.client, accesses, &states, &usage).await;
        Ok(has_work)
    }

    fn next_keys(&self, held: &TeamKeys, grants: &BTreeMap<String, Grant>) -> TeamKeys {
        key_list::next(held, grants.iter().map(|(uid, grant)| (uid, grant, self.secrets.found(uid))), now_millis())
    }

    /// The fields to go with a key that works, or else what the key waits for.
    fn deliverable(&self, key: &TeamKey, provided: &Result<Provided, State>) -> Result<Fields, State> {
        if let Some(why) = provided.as_ref().map_err(State::clone)?.refused.get(&key.bucket) {
            return Err(State::BucketRefused(why.clone()));
        }
        self.known.uptake.lag(key.since).map_or(Ok(()), Err)?;
        self.known.shared_fields.clone().ok_or(State::StoreUnavailable)
    }

    /// Does all that needs a running store. `is_new` says that the keys were written just now.
    async fn provide(
        &mut self,
        names: &Names<'_>,
        held: &TeamKeys,
        grants: &BTreeMap<String, Grant>,
        is_new: bool,
    ) -> Result<Provided, State> {
        // A store that has never had teams is left alone, unless it has come by quotas with its claims or a backup.
        if held.version == 0 && !shows_quota(names.store) {
            return Err(State::StoreUnavailable);
        }
        let is_stopped = |phase| matches!(phase, Phase::Stopping | Phase::Stopped);
        if names.store.status.as_ref().is_some_and(|status| is_stopped(status.phase)) {
            (self.known.catalog, self.known.uptake) = (None, Uptake::default());
            return Err(State::StoreStopped);
        }
        let keyed = grants.iter().filter(|(uid, _)| held.keys.contains_key(*uid)).map(|(_, grant)| grant);
        let wanted = policy::quotas(keyed);
        let Self { client, known, .. } = self;
        let attempt = async {
            known.uptake.list(client, names, held.version).await?;
            if !known.uptake.has_pods() {
                return Ok(None);
            }
            // A kubelet that is hurried too soon does not have the new Secret yet.
            if !is_new
                && held.version > 0
                && let Err(error) = known.uptake.hurry(client, names, held.version).await
            {
                tracing::warn!(%error, "could not annotate a pod, so new keys may take it a minute");
            }
            // After an error the connection is made anew, with the certificates as they are then.
            let catalog = match known.catalog.take() {
                Some(catalog) => catalog,
                None => CatalogLink::open_as_agents_do(client, names).await?.catalog(),
            };
            let is_usable = !catalog.is_behind().await? && catalog.settings().await?.is_some();
            ensure!(is_usable, "the catalog waits for a restore or a recovery");
            known.uptake.read_versions(&catalog, held.version).await?;
            let mut usage = catalog.bucket_usage().await?;
            let may_lift = !known.uptake.has_earlier_than(held.version);
            let refused = buckets::provide(&catalog, &wanted, &mut usage, may_lift).await?;
            known.catalog = Some(catalog);
            usage.retain(|bucket, _| wanted.contains_key(bucket));
            match team_secrets::shared_fields(client, names).await {
                Ok(fields) => known.shared_fields = Some(fields),
                Err(error) => tracing::warn!(error = format!("{error:#}"), "could not find the store's endpoint"),
            }
            Ok(Some(Provided { usage, refused }))
        };
        let warn =
            |error: &anyhow::Error| tracing::warn!(error = format!("{error:#}"), "could not set up the teams' buckets");
        attempt.await.inspect_err(warn).ok().flatten().ok_or(State::StoreUnavailable)
    }
}
