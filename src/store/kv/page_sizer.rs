//! Guesses where a page of keys will end. etcd counts all keys of a range whatever its limit, and
//! holds up writes meanwhile, so asking up to a span's end would make each page cost as much as all the rest.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::contract::{Entry, KeyRange};

/// How many bytes the keys in half of the last full page had in common.
#[derive(Default)]
pub struct PageSizer(AtomicUsize);

impl PageSizer {
    pub fn learn(&self, page: &[Entry]) {
        if let [first, _, .., last] = page {
            let middle = &page[page.len() / 2].key;
            let shared = |end: &Entry| end.key.bytes().zip(middle.bytes()).take_while(|(a, b)| a == b).count();
            self.0.store(shared(first).max(shared(last)), Ordering::Relaxed);
        }
    }

    /// The ends to try in turn, the last being the span's. Only a page that follows a key has any others.
    pub fn ends(&self, span: &KeyRange) -> Vec<Vec<u8>> {
        let start = &span.start;
        let shared = self.0.load(Ordering::Relaxed).min(span.start.len());
        let mut ends = vec![[&start[..shared], &[0xff]].concat()];
        for at in [1, 2, 3, 5, 9].into_iter().filter_map(|wider| shared.checked_sub(wider)) {
            // The next character there, and then one as far on as `a` is from `9`.
            ends.extend([2, 42].map(|step| [&start[..at], &[start[at].saturating_add(step)]].concat()));
        }
        ends.retain(|end| start.ends_with(&[0]) && start < end && *end < span.end);
        ends.push(span.end.clone());
        ends.sort();
        ends.dedup();
        ends
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::kv::contract::{Entry, KeyRange};

    #[test]
    fn a_scan_makes_etcd_count_each_key_a_few_times_and_not_once_a_page() {
        let numbered: fn(u32) -> String = |n| format!("object/data/part-{n:08}.parquet");
        for name in [numbered, |n| format!("block/{:08x}", n.wrapping_mul(2_654_435_761))] {
            let mut keys: Vec<_> = (0..200_000).map(name).collect();
            keys.sort();
            let pace = PageSizer::default();
            let mut span = KeyRange::prefix("");
            let mut counted = 0;
            for (first, page) in (0..).step_by(500).zip(keys.chunks(500)) {
                let within = |end: &Vec<u8>| keys.partition_point(|key| key.as_bytes() < &end[..]) - first;
                counted += pace.ends(&span).iter().map(within).find(|count| *count >= page.len()).unwrap();
                pace.learn(
                    &page.iter().map(|key| Entry { key: key.clone(), value: vec![], revision: 1 }).collect::<Vec<_>>(),
                );
                span = span.after(&page[page.len() - 1]);
            }
            assert!(counted < 20 * keys.len(), "{counted}; with no guess it would be 200 times");
        }
    }
}
