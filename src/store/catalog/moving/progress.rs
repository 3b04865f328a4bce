//! How far a move has come, and what it waits for.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    Copying {
        records: u64,
    },
    Comparing {
        records: u64,
        copied: u64,
    },
    /// The copy follows etcd meanwhile, and the store serves as usual.
    Waiting(Obstacle),
    Switching,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NoSettings,
    OldOperator,
    /// By their ordinals, as in the next.
    OldPods(Vec<u32>),
    PodsCutOff(Vec<u32>),
    /// If PostgreSQL lost the seal, neither catalog could serve.
    NotDurable(&'static str),
    EtcdIsFull,
    CopyLags,
    /// The pause ran out, or the store's members changed during it.
    Interrupted,
}

/// Names a few, since there may be a thousand.
fn pods(ordinals: &[u32]) -> String {
    const NAMED: usize = 5;
    let named = Vec::from_iter(ordinals.iter().take(NAMED).map(u32::to_string)).join(", ");
    match ordinals.len() {
        1 => format!("pod {named}"),
        ..=NAMED => format!("pods {named}"),
        all => format!("pods {named} and {} more", all - NAMED),
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSettings => write!(out, "the catalog in etcd is empty or is being recovered"),
            Self::OldOperator => write!(out, "the store's settings were last written by an older operator"),
            Self::OldPods(ordinals) => {
                write!(out, "{} last ran a release that cannot use PostgreSQL; let the upgrade finish", pods(ordinals))
            }
            Self::PodsCutOff(ordinals) => write!(
                out,
                "{} cannot write to PostgreSQL yet; if that lasts two minutes, read the pod's log, or delete a pod \
                 that has no volume postgres-login",
                pods(ordinals)
            ),
            Self::NotDurable(risk) => write!(out, "PostgreSQL's {risk}"),
            Self::EtcdIsFull => write!(
                out,
                "etcd is past its quota and takes no write, not even the switch; compact and defragment it or raise its \
                 quota, and then disarm its alarm, as the operator does for a store's own etcd"
            ),
            Self::CopyLags => write!(out, "the copy is more than a second behind etcd; give PostgreSQL more resources"),
            Self::Interrupted => write!(out, "the last try to switch was interrupted, and another follows"),
        }
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Copying { records } => write!(out, "copied {records} records to PostgreSQL"),
            Self::Comparing { records, copied } => write!(out, "compared {records} of about {copied} records"),
            Self::Waiting(obstacle) => write!(out, "the switch to PostgreSQL waits: {obstacle}"),
            Self::Switching => write!(out, "writes are paused for the switch to PostgreSQL"),
        }
    }
}
