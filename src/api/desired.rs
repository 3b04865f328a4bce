//! Checks a spec, and turns it into the state that the operator works towards.

use std::time::Duration;

use super::backup_bucket::BackupBucket;
use super::catalog::{ExternalCatalog, LEAST_CATALOG, PostgresCatalog};
use super::maintenance::MaintenanceSpec;
use super::pod_settings::CatalogPodSettings;
use super::rescale::BalanceSpec;
use super::spec::{AGENT_MEMORY, BLOCK_SIZES, LEAST_VOLUME, MAX_DOMAIN, MEMORY_CANNOT_STOP, Spec};
use super::teams::{MAX_TEAM_RULES, TeamRule};
use super::validation::{Invalid, MAX_PODS, duration, require};
use crate::autoscale::AutoscalePolicy;
use crate::model::{Medium, Size};
use crate::plan::{Band, DoesNotFit, Layout, MAX_COPIES, RescaleOptions};

/// A spec that has been checked, in the units that the code works in.
#[derive(Clone, Debug, PartialEq)]
pub struct DesiredState {
    /// 0 asks for the store to be stopped.
    pub pods: u32,
    pub copies: u32,
    pub medium: Medium,
    pub volume_size: Size,
    pub block_size: Option<Size>,
    pub catalog_size: Size,
    /// Set if the spec has `catalog.postgres`.
    pub restore_window: Option<Duration>,
    pub options: RescaleOptions,
    pub balance: Option<Band>,
    pub layout: Option<Layout>,
    pub grace: Duration,
    pub scrub_interval: Duration,
    pub backup_interval: Duration,
    pub backup_to: Option<BackupBucket>,
    pub maintenance: MaintenanceSpec,
    pub paused: bool,
    pub autoscaling: Option<AutoscalePolicy>,
}

impl DesiredState {
    /// Whether a roll empties each pod into one other. That is too slow for a deadline, and a layout has its own places.
    pub fn passes_data_on(&self) -> bool {
        self.options.deadline.is_none() && self.layout.is_none()
    }
}

impl Spec {
    /// `replicas`, or the size that a new store gets without it.
    pub fn size(&self) -> u32 {
        let for_layout = self.layout.as_ref().map_or(0, |layout| layout.full_size);
        let fewest = self.autoscaling.as_ref().map_or(for_layout, |autoscaling| autoscaling.min_replicas);
        self.replicas.unwrap_or(fewest.max(self.replication_factor).min(MAX_PODS))
    }

    pub fn wanted(&self) -> Result<DesiredState, Invalid> {
        let pods = self.size();
        let copies = self.replication_factor;
        let storage = &self.storage;
        require(
            (1..=MAX_COPIES as u32).contains(&copies),
            "replicationFactor",
            format!("must be from 1 to {MAX_COPIES}, not {copies}"),
        )?;
        require(pods <= MAX_PODS, "replicas", format!("must be at most {MAX_PODS}, not {pods}"))?;
        require(
            pods == 0 || pods >= copies,
            "replicas",
            DoesNotFit::TooFewPods { pods: pods as usize, copies: copies as usize }.to_string(),
        )?;
        let volume_size = storage.size.at_least(LEAST_VOLUME, "storage.size")?;
        let block_size =
            storage.block_size.as_ref().map(|size| size.between(BLOCK_SIZES, "storage.blockSize")).transpose()?;
        if storage.medium == Medium::Memory {
            require(pods > 0, "replicas", MEMORY_CANNOT_STOP)?;
            let never_stops = self.autoscaling.as_ref().is_none_or(|autoscaling| autoscaling.min_replicas > 0);
            require(never_stops, "autoscaling.minReplicas", MEMORY_CANNOT_STOP)?;
            require(
                storage.storage_class_name.is_none(),
                "storage.storageClassName",
                "a Memory volume has none; remove it, or set medium to Disk",
            )?;
            let limit = self
                .pod
                .resources
                .as_ref()
                .and_then(|resources| resources.limits.as_ref()?.get("memory")?.0.parse::<Size>().ok());
            let needed = Size(volume_size.0 + AGENT_MEMORY);
            let problem =
                format!("the volume counts against it, so it must be at least {needed}; raise it or leave it out");
            require(limit.is_none_or(|limit| limit >= needed), "pod.resources.limits.memory", problem)?;
        }
        if let Some(ExternalCatalog { endpoints, .. }) = &self.catalog.external {
            let is_url = |url: &String| {
                url.strip_prefix("https://").is_some_and(|rest| !rest.is_empty() && !rest.contains([',', '$', ' ']))
            };
            let holds = (1..=9).contains(&endpoints.len()) && endpoints.iter().all(is_url);
            require(holds, "catalog.external.endpoints", "must be one to nine URLs that start with https://")?;
        }
        self.pod.check()?;
        self.catalog.pod.as_ref().map(CatalogPodSettings::check).transpose()?;
        let is_named = self.s3.tls_secret.as_ref().is_none_or(|name| !name.is_empty());
        require(is_named, "s3.tlsSecret", "is empty; name a Secret or leave it out")?;
        let problem = "must be a DNS name in lower case, with no scheme or port, such as s3.example.com";
        require(self.s3.domain.as_deref().is_none_or(is_domain), "s3.domain", problem)?;
        require(self.teams.len() <= MAX_TEAM_RULES, "teams", format!("may have {MAX_TEAM_RULES} entries"))?;
        self.teams.iter().try_for_each(TeamRule::check)?;
        Ok(DesiredState {
            pods,
            copies,
            medium: storage.medium,
            volume_size,
            block_size,
            catalog_size: self.catalog.size.at_least(LEAST_CATALOG, "catalog.size")?,
            restore_window: self.catalog.postgres.as_ref().map(PostgresCatalog::checked).transpose()?,
            options: self.rescale.options(copies)?,
            balance: self.balance.as_ref().map(BalanceSpec::band).transpose()?,
            layout: self
                .layout
                .as_ref()
                .map(|geared| geared.layout(storage.medium, self.balance.is_some(), copies))
                .transpose()?,
            grace: duration(&self.repair.grace_period, "repair.gracePeriod")?,
            scrub_interval: duration(&self.repair.scrub_interval, "repair.scrubInterval")?,
            backup_interval: duration(&self.repair.backup_interval, "repair.backupInterval")?,
            backup_to: self.repair.backup_to.as_ref().map(BackupBucket::checked).transpose()?,
            maintenance: self.maintenance.unwrap_or_default(),
            paused: self.paused,
            autoscaling: self.autoscaling.as_ref().map(|autoscaling| autoscaling.policy(copies)).transpose()?,
        })
    }
}

/// The last label starts with a letter, so that no address can pass for a name below it.
fn is_domain(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label = |label: &str| label.starts_with(is_plain) && label.chars().all(|c| is_plain(c) || c == '-');
    let is_no_address = text.rsplit('.').next().is_some_and(|last| last.starts_with(char::is_lowercase));
    text.len() <= MAX_DOMAIN && text.split('.').all(is_label) && is_no_address
}
