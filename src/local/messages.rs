//! What commands ask of a running `dev`, and what it answers.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::api::{BalanceRequest, Spec, Status};

pub const ADDRESS_FILE: &str = "control";

/// Asks for the store's state, after setting its size if one is given.
#[derive(Default, Serialize, Deserialize)]
pub struct ControlRequest {
    pub replicas: Option<u32>,
    #[serde(default)]
    pub find_agent: bool,
    #[serde(default)]
    pub change: Option<SpecChange>,
}

/// What commands change about a store, beside its size.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum SpecChange {
    Deadline(String),
    Balance(Option<BalanceRequest>),
}

#[derive(Serialize, Deserialize)]
pub struct StoreState {
    pub spec: Spec,
    pub generation: i64,
    pub status: Status,
    #[serde(default)]
    pub balance: Option<BalanceRequest>,
}

#[derive(Serialize, Deserialize)]
pub struct ControlReply {
    pub state: StoreState,
    /// The agent to ask about the whole store.
    pub agent: Option<SocketAddr>,
}
