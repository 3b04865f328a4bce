//! `spec.catalog`. Doc comments here are what `kubectl explain` shows.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::pod_settings::CatalogPodSettings;
use super::validation::{Invalid, Quantity, at_least, duration, fixed, is_duration, require};

pub const LEAST_CATALOG: &str = "1Gi";
/// The largest quota that etcd's makers advise.
pub const MOST_ETCD_QUOTA: u64 = 8 << 30;
const SECRET_NAME: &str = "^[a-z0-9][-.a-z0-9]*$";
const LONGEST_SECRET_NAME: usize = 253;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.storageClassName) == has(oldSelf.storageClassName) && has(self.external) == has(oldSelf.external)",
    "message": "its storageClassName and external cannot be changed; create another store and copy the data to it",
}, {
    "rule": "!isQuantity(string(self.size)) || !quantity(string(self.size)).isLessThan(quantity(string(oldSelf.size)))",
    "fieldPath": ".size",
    "message": "cannot be lowered, since claims do not shrink",
}]))]
pub struct CatalogSpec {
    /// The size of each of the three etcd members' claims. It sets how many objects the store can hold, up to 17Gi.
    /// It can be raised while the store serves, if the class can expand claims.
    #[schemars(extend("x-kubernetes-validations" = at_least(LEAST_CATALOG)))]
    pub size: Quantity,
    /// The class of those claims; the cluster's default if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = fixed()))]
    pub storage_class_name: Option<String>,
    /// Settings of the members' pods. A change restarts them one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<CatalogPodSettings>,
    /// An etcd that you run, to use instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = fixed()))]
    pub external: Option<ExternalCatalog>,
    /// A PostgreSQL database that you run, to use instead. Adding it to a store moves the catalog there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres: Option<PostgresCatalog>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PostgresCatalog {
    /// A Secret whose uri is postgresql://USER:PASSWORD@HOST:PORT/DATABASE, as CloudNativePG writes it. It may have the
    /// server's authority in ca.crt. The store follows changes of the Secret.
    #[schemars(length(max = LONGEST_SECRET_NAME), pattern(SECRET_NAME))]
    pub secret: String,
    /// A Secret whose ca.crt is the server's authority, such as CloudNativePG's CLUSTER-ca. With no ca.crt in either
    /// Secret, the image's public authorities are trusted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = LONGEST_SECRET_NAME), pattern(SECRET_NAME))]
    pub ca_secret: Option<String>,
    /// How far back the database can be restored without losing objects that were compacted since. Their old bytes take
    /// room for this long.
    #[serde(default = "a_day")]
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub restore_window: String,
}

fn a_day() -> String {
    "24h".into()
}

impl PostgresCatalog {
    /// Returns the restore window.
    pub fn checked(&self) -> Result<Duration, Invalid> {
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        let is_name = |name: &String| {
            name.len() <= LONGEST_SECRET_NAME
                && name.starts_with(is_plain)
                && name.chars().all(|c| is_plain(c) || "-.".contains(c))
        };
        // The value is not repeated, since it may be the URI itself.
        let problem = "must be the name of a Secret in the store's namespace";
        require(is_name(&self.secret), "catalog.postgres.secret", format!("{problem}, which has the URI under uri"))?;
        require(self.ca_secret.as_ref().is_none_or(is_name), "catalog.postgres.caSecret", problem)?;
        duration(&self.restore_window, "catalog.postgres.restoreWindow")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExternalCatalog {
    /// The members' client URLs, each starting with https://.
    #[schemars(length(min = 1, max = 9), inner(pattern("^https://[^,$ ]+$")))]
    pub endpoints: Vec<String>,
    /// A Secret with the ca.crt, tls.crt and tls.key of a client of that etcd.
    pub secret: String,
}

impl Default for CatalogSpec {
    fn default() -> Self {
        Self { size: Quantity::Text("8Gi".into()), storage_class_name: None, pod: None, external: None, postgres: None }
    }
}
