//! Gives etcd's unused space back: defragments its members, and clears the alarm that it raises at its quota.

use std::time::Duration;

use tonic::transport::Channel;

use super::error::{Error, Result};
use super::etcd::{CALL_TIMEOUT, Etcd, RANGE, STATUS, first, open};
use super::etcd_wire::{self, StatusResponse};

const DEFRAGMENT: &str = "/etcdserverpb.Maintenance/Defragment";
const MOVE_LEADER: &str = "/etcdserverpb.Maintenance/MoveLeader";
const ALARM: &str = "/etcdserverpb.Maintenance/Alarm";
const DEFRAGMENT_TIMEOUT: Duration = Duration::from_secs(120);
/// Defragmenting stalls a member, so it has to win back at least this much.
const WORTH_DEFRAGMENTING: i64 = 128 << 20;

/// A member that has answered.
struct Answering {
    channel: Channel,
    status: StatusResponse,
}

impl Answering {
    async fn ask(channel: Channel) -> Result<Self> {
        let status = first(open(channel.clone(), STATUS, ()), CALL_TIMEOUT).await?.0;
        Ok(Self { channel, status })
    }

    fn id(&self) -> u64 {
        self.status.header.as_ref().map_or(0, |header| header.member_id)
    }

    fn is_wasteful(&self) -> bool {
        self.status.db_size - self.status.db_size_in_use > WORTH_DEFRAGMENTING.max(self.status.db_size / 4)
    }

    /// Only the leader renews leases, and defragmenting a large catalog takes longer than an agent's lease lasts.
    /// So a leader first hands over to one of the `members`.
    async fn step_down(&self, members: &[Self]) -> Result<()> {
        let leader = Self::ask(self.channel.clone()).await?.status.leader;
        // A member that is cut off from the others still answers us, but knows of no leader.
        let successor =
            members.iter().filter(|other| other.status.leader != 0).map(Self::id).find(|id| *id != self.id());
        if let Some(target) = successor.filter(|_| leader == self.id()) {
            let request = etcd_wire::MoveLeaderRequest { target };
            first::<()>(open(self.channel.clone(), MOVE_LEADER, request), CALL_TIMEOUT).await?;
        }
        Ok(())
    }

    async fn defragment(&self) -> Result<()> {
        first::<()>(open(self.channel.clone(), DEFRAGMENT, ()), DEFRAGMENT_TIMEOUT).await.map(drop)
    }
}

impl Etcd {
    /// Defragments the first member whose file is mostly holes, if all of them answer.
    pub async fn defragment_one(&self) -> Result<bool> {
        let members = self.ask_each().await.into_iter().collect::<Result<Vec<_>>>()?;
        let Some(member) = members.iter().find(|member| member.is_wasteful()) else { return Ok(false) };
        member.step_down(&members).await?;
        member.defragment().await?;
        Ok(true)
    }

    /// Once past its quota, etcd takes no write until this is done. Returns whether it was.
    pub async fn recover_space(&self) -> Result<bool> {
        let etcd_wire::AlarmResponse { mut alarms } = self.call(ALARM, etcd_wire::AlarmRequest::default()).await?;
        alarms.retain(|raised| raised.alarm == etcd_wire::NO_SPACE);
        if alarms.is_empty() {
            return Ok(false);
        }
        self.compact().await?;
        // A member that is down raises the alarm again if it comes back too large, and is defragmented then.
        let members: Vec<_> = self.ask_each().await.into_iter().flatten().collect();
        for member in &members {
            // No write is taken until the alarm is cleared, so that matters more than the leases.
            if let Err(error) = member.step_down(&members).await {
                tracing::warn!(%error, "could not move etcd's leadership before defragmenting");
            }
            member.defragment().await?;
        }
        for etcd_wire::Alarm { member, alarm } in alarms {
            self.call::<()>(ALARM, etcd_wire::AlarmRequest { action: etcd_wire::DISARM, member, alarm }).await?;
        }
        Ok(true)
    }

    /// Drops all history.
    pub async fn compact(&self) -> Result<()> {
        let now: etcd_wire::RangeResponse = self.call(RANGE, self.one("")).await?;
        let request =
            etcd_wire::CompactionRequest { revision: now.header.unwrap_or_default().revision, physical: true };
        match self.call::<()>("/etcdserverpb.KV/Compact", request).await {
            // An earlier try has compacted it.
            Err(Error::Compacted) => Ok(()),
            result => result,
        }
    }

    async fn ask_each(&self) -> Vec<Result<Answering>> {
        futures::future::join_all(self.all_channels().into_iter().map(Answering::ask)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::kv::contract::{Batch, Kv, Operation};
    use crate::store::kv::test_etcd::TestEtcd;

    fn overwrite() -> Batch {
        let put = Operation::Put { key: "large".into(), value: vec![0; 1 << 20], lease: None };
        Batch { conditions: vec![], operations: vec![put] }
    }

    #[tokio::test]
    async fn a_member_that_steps_down_is_not_the_leader() {
        let servers = TestEtcd::start(3).await;
        let etcd = servers.client("/");
        let members: Vec<_> = etcd.ask_each().await.into_iter().map(Result::unwrap).collect();
        for member in &members {
            member.step_down(&members).await.unwrap();
            assert_ne!(Answering::ask(member.channel.clone()).await.unwrap().status.leader, member.id());
        }
    }

    #[tokio::test]
    async fn the_alarm_at_the_quota_is_cleared_with_a_member_down() {
        let mut servers = TestEtcd::start(3).await;
        let etcd = servers.client("/");
        assert!(!etcd.defragment_one().await.unwrap() && !etcd.recover_space().await.unwrap());
        while !matches!(etcd.commit(&overwrite()).await, Err(Error::Full)) {}

        servers.kill_last().await;
        assert!(etcd.defragment_one().await.is_err());
        // As the operator does, since a call may go to the member that is down.
        let mut tries = 0;
        while let Err(error) = etcd.recover_space().await {
            tries += 1;
            assert!(tries < 5, "{error}");
        }
        assert!(etcd.commit(&overwrite()).await.unwrap().is_some());
    }
}
