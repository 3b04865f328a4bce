//! How far to follow an autoscaler that asks for fewer pods than the data needs.
//!
//! A person is refused, and can choose again. An autoscaler would only ask for the same size for ever.

use crate::model::Size;
use crate::store::repair::Usage;

/// The rest is left for writes, which an autoscaler that watches the processor knows nothing about.
const FULLEST: f64 = 0.9;

pub struct ScaleDownFloor {
    pub asked: u32,
    pub floor: u32,
    why: String,
}

impl ScaleDownFloor {
    pub fn new(asked: u32, size: u32, usage: &Usage) -> Self {
        // An ordinal with no volume yet, or none any more, will get one like the others.
        let of = |ordinal| usage.pods.iter().find(|pod| pod.ordinal == ordinal).map(|pod| pod.capacity_bytes as f64);
        let rooms: Vec<_> = (0..size).map(|ordinal| of(ordinal).unwrap_or(usage.mean_capacity())).collect();
        let room = |pods| rooms[..pods as usize].iter().sum::<f64>();
        let floor = (asked..size).find(|&pods| usage.stored as f64 <= room(pods) * FULLEST).unwrap_or(size);
        let why = format!(
            "its {}, copies included, would fill {} pods to over {:.0}%",
            Size(usage.stored),
            floor.saturating_sub(1),
            FULLEST * 100.0
        );
        Self { asked, floor, why }
    }

    /// The planner found no room at the floor, as when copies must stay in distinct zones.
    pub fn raise(&mut self, why: String) {
        self.floor += 1;
        self.why = why;
    }

    pub fn limit(&self) -> Option<String> {
        let Self { asked, floor, why, .. } = self;
        (floor > asked).then(|| format!("{asked} pods are asked for, but the store keeps {floor}: {why}"))
    }
}
