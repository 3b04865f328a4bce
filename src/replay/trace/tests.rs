use proptest::prelude::*;

use super::file::parse;

/// Each is three minutes, with 100, 200 and 0 bytes a second read, and 50 written in the second.
const SPELLINGS: [&str; 13] = [
    "time,read,written\n0,6000,0\n60,12000,3000\n120,0,0",
    "0,6000,0\n60,12000,3000\n120,0,0\n",
    "Load of May\n\nbytesWritten;Note;Timestamp;bytesRead\n0;\"a;b\";1767571200000;6000\n3.000,0;;1767571260000;12.000\n;;1767571320000;0\n;;;",
    "sep=,\n\"Time\",\"Read\",\"Write\"\n2026-01-05 00:00:00,100 B/s,0 B/s\n2026-01-05 00:01:00,0.2 kB/s,50 B/s\n2026-01-05 00:02:00,NaN,",
    "time,s3_read_bytes_total,s3_written_bytes_total\n0,500,7\n60,6500,7\n90,9500,\n120,9000,3007\n180,9000,3007",
    "time,rate(read_bytes_total[1m]),rate(written_bytes_total[1m])\n0,100,0\n15,100,0\n60,200,50\n120,0,0\n150,0,0",
    "time,increase(read_bytes_total[1m]),increase(written_bytes_total[1m])\n120,0,0\n60,1.2E+04,3e3\n0,6000,0",
    "date\tread in kB\twritten (kB)\n2026-03-29T01:59:00+01:00\t6\t0\n2026-03-29T03:00:00+02:00\t12\t3\n2026-03-29T01:01:00Z\t0\t0",
    "time,read,written\n1/5/2026 11:59 PM,\"6,000\",0\n1/6/2026 12:00 AM,\"12,000\",3000\n1/6/2026 12:01 AM,0,0",
    "time,read,written\n05/01/26 23:59,6000,0\n06/01/26 0:00,12000,3000\n06/01/26 0:01,0,0",
    "time;read;written\n05.01.2026 23:59:00;6 000;0\n06.01.2026 00:00:00;12000,0;3000\n06.01.2026 00:01:00;0;0",
    "minute,read ops,read bytes,write bytes\n0,1,6000,0\nminute,read ops,read bytes,write bytes\n1,1,12000,3000\n2,1,0,0",
    "time,bytes out per second,bytes in per second\n1767571200.5,100,0\n1767571260.5,200,50\n1767571320.5,0,0",
];

#[test]
fn every_spelling_gives_the_same_minutes() {
    for text in SPELLINGS {
        let trace = parse(text).unwrap_or_else(|error| panic!("{text}: {error}"));
        let minutes: Vec<_> =
            trace.minutes.iter().map(|minute| (minute.total.round(), minute.written.round())).collect();
        assert_eq!((minutes, trace.doubt), (vec![(100.0, 0.0), (250.0, 50.0), (0.0, 0.0)], None), "{text}");
    }
}

#[test]
fn a_mistake_names_its_place() {
    for (text, start) in [
        ("time,read,written\n\n\n0,1,1\n\n60,lots,1", "line 6, column 2 (read): \"lots\" is not a number"),
        ("time,read,written\n0,1,-1\n60,1,1", "line 2, column 3 (written): \"-1\" is not a number"),
        ("time,read,written\n0,1,8 Mb/s\n60,1,1", "line 2, column 3 (written): \"8 Mb/s\" is not a number"),
        ("time;read;written\n0;1.234;1\n60;1;1", "line 2, column 2 (read): \"1.234\" may have decimals or thousands"),
        ("time,read,written\n0,1,1\n60,1,1\nTotal,2,2", "line 4, column 1 (time): \"Total\" is not a time"),
        ("time,read,written\n0,1,1\n60,1,1\n0,1,1", "line 4, column 1 (time): \"0\" is also on line 2"),
        ("time,read,written\n0,1,1\n9999999,1,1", "line 3, column 1 (time): \"9999999\" is over 31 days"),
        ("time,read,written\n0,1,000,1", "line 2: it has 4 cells"),
        ("time,read,written\n0,1,1", "it needs two rows"),
        ("time,read,written\n46027.0,1,1\n46027.5,1,1", "it covers less than a minute"),
        ("time,read,written\n0,0,0\n60,0,0", "it has no row"),
        ("time,read,other\n0,1,1", "line 1: no column is headed \"written\""),
        ("time,read a,read b,written\n0,1,1,1", "line 1: columns 2 and 3 could both be \"read\""),
        ("time,read_total,written\n0,9,0\n60,5,0\n120,2,0", "\"read_total\" is named like a counter"),
        ("", "it has no job"),
    ] {
        let error = parse(text).err().map(|error| error.to_string()).unwrap_or_default();
        assert!(error.starts_with(start), "{text}: {error}");
    }
}

#[test]
fn a_counter_that_is_not_named_as_one_raises_a_doubt() {
    let rows: String = (0..20).map(|minute| format!("{},{minute},0\n", minute * 60)).collect();
    assert!(parse(&rows).unwrap().doubt.unwrap().starts_with("\"read\" only rises"));
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(512))]

    #[test]
    fn any_text_is_refused_or_gives_a_load(text in crate::fuzz::mangled_text(&SPELLINGS)) {
        for minute in parse(&text).map(|trace| trace.minutes).unwrap_or_default() {
            prop_assert!(minute.total.is_finite() && (0.0..=minute.total).contains(&minute.written), "{minute:?}");
        }
    }
}
