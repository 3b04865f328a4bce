//! Passes the user's login on to the agents, but only once it has been seen to lead to the store's catalog.
//!
//! A slip in the user's Secret therefore stops no store. The status names it, and the agents go on with what they have.

use std::time::Duration;

use anyhow::anyhow;
use kube::{Api, Client, ResourceExt};
use tokio::time::Instant;

use super::logins::{given_login, hand_out, handed_login, hurry};
use super::ownership::SchemaClaim;
use crate::operator::resources::Names;
use crate::operator::workloads::Workloads;
use crate::reconcile::NeedsPerson;
use crate::store::kv::{self, PostgresLogin};

/// The reconciler waits for each try, which takes seconds with a host that does not answer.
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// A kubelet that is hurried at once does not have the new Secret yet.
const TIME_TO_REACH_KUBELETS: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct PostgresAccess {
    /// The last try ended in one of these two.
    opened: Option<PostgresLogin>,
    failure: Option<Failure>,
    /// Why commits may not be durable.
    risks: Vec<&'static str>,
}

struct Failure {
    login: PostgresLogin,
    when: Instant,
    message: String,
    /// The agents have this login too, so their calls fail for the same reason.
    is_in_use: bool,
    needs_person: bool,
}

impl Failure {
    fn error(&self) -> anyhow::Error {
        let message = self.message.clone();
        if self.needs_person { NeedsPerson(message).into() } else { anyhow!(message) }
    }
}

impl PostgresAccess {
    /// It signs in anew each time, so a password that has lapsed shows before the agents need a new connection.
    pub async fn keep(
        &mut self,
        client: &Client,
        names: &Names<'_>,
        workloads: &Workloads,
        has_etcd: bool,
    ) -> anyhow::Result<()> {
        let Some(spec) = &names.store.spec.catalog.postgres else { return Ok(()) };
        let api = Api::namespaced(client.clone(), &names.namespace);
        let login = given_login(&api, names, spec, !has_etcd).await?;
        if let Some(failure) =
            self.failure.as_ref().filter(|last| last.login == login && last.when.elapsed() < RETRY_AFTER)
        {
            return Err(failure.error());
        }
        let is_in_use = handed_login(&api, names).await?.as_ref() == Some(&login);
        let claim = SchemaClaim::read(&api, names).await?;
        let was_opened = self.opened.take().as_ref() == Some(&login);
        self.failure = None;
        self.risks = match async { anyhow::Ok(claim.open(names, &login, was_opened).await?.risks().await?) }.await {
            Ok(risks) => risks,
            Err(error) => {
                let message = describe(&error, &spec.secret);
                // A database that has worked with this login may only be restarting.
                let needs_person = !is_in_use || error.is::<NeedsPerson>();
                let failure = Failure { login, when: Instant::now(), message, is_in_use, needs_person };
                return Err(self.failure.insert(failure).error());
            }
        };
        self.opened = Some(login.clone());
        claim.save(&api, names).await?;
        if !is_in_use {
            let version = hand_out(&api, names, &login).await?;
            let pods = Vec::from_iter(workloads.storage.pods.values().map(ResourceExt::name_any));
            if !pods.is_empty() {
                tokio::time::sleep(TIME_TO_REACH_KUBELETS).await;
                if let Err(error) = hurry(&Api::namespaced(client.clone(), &names.namespace), pods, &version).await {
                    tracing::warn!(%error, "could not annotate a pod, so the new login may take it a minute");
                }
            }
        }
        Ok(())
    }

    /// Why the agents cannot use the database, if that is known.
    pub fn problem(&self) -> Option<String> {
        let is_felt = |failure: &&Failure| failure.is_in_use && failure.login.is_sole_catalog;
        self.failure.as_ref().filter(is_felt).map(|failure| failure.message.clone())
    }

    /// The message of the condition `CatalogNotDurable`.
    pub fn risks(&self) -> Option<String> {
        self.risks.iter().map(|risk| format!("PostgreSQL's {risk}")).reduce(|all, next| format!("{all}. {next}"))
    }
}

fn describe(error: &anyhow::Error, secret: &str) -> String {
    let cause = match error.downcast_ref() {
        Some(kv::Error::Unavailable(cause) | kv::Error::Rejected(cause)) => cause.clone(),
        _ => format!("{error:#}"),
    };
    let on_a_cluster = if cause.contains("failed to lookup address") {
        ". The operator must reach it too, so write a Service as NAME.NAMESPACE"
    } else if cause.contains("peer certificate") {
        ". On a cluster the authority goes in that Secret's ca.crt, or in that of spec.catalog.postgres.caSecret"
    } else {
        ""
    };
    format!("cannot use the database of the Secret {secret}: {cause}{on_a_cluster}")
}
