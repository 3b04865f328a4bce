//! A weekly schedule of minimum sizes, in a time zone.

use jiff::civil::{Time, Weekday};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

#[derive(Clone, Debug, PartialEq)]
pub struct ScheduledChange {
    pub time: Time,
    /// None stands for all.
    pub days: Vec<Weekday>,
    pub pods: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schedule {
    pub zone: Option<TimeZone>,
    pub changes: Vec<ScheduledChange>,
}

impl Schedule {
    /// The minimum at `now`, and those of the coming week, each with the seconds until it begins.
    /// A time that the clocks skip counts as the same time after the change.
    pub fn around(&self, now: f64) -> (u32, Vec<(f64, u32)>) {
        let zone = self.zone.clone().unwrap_or(TimeZone::UTC);
        let today = zone.to_datetime(Timestamp::from_second(now as i64).unwrap_or_default()).date();
        let mut all = Vec::new();
        for date in (-7..=7).filter_map(|days: i64| today.checked_add(days.days()).ok()) {
            for change in self.changes.iter().filter(|each| each.days.is_empty() || each.days.contains(&date.weekday()))
            {
                let when = zone.to_timestamp(date.to_datetime(change.time));
                all.extend(when.map(|when| (when.as_second() as f64 - now, change.pods)));
            }
        }
        // Of two entries for one moment, the larger holds.
        all.sort_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)));
        all.dedup_by_key(|change| change.0);
        let coming = all.split_off(all.partition_point(|(wait, _)| *wait <= 0.0));
        (all.last().map_or(0, |(_, pods)| *pods), coming)
    }
}
