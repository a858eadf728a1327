//! Times as programs and spreadsheets write them land in the right second, or are refused.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod support;

use epochring_intake::file::Options;
use epochring_intake::{DateOrder, Reason, TimeReader, TimeSettings};
use support::{detect, import, in_zone, second, timed_by, with_times};

fn read_with(settings: TimeSettings, text: &str) -> Result<String, Reason> {
    TimeReader::new(settings, second("2026-08-01T00:00:00Z")).read(text).map(|it| it.to_string())
}

fn read(text: &str) -> Result<String, Reason> {
    read_with(TimeSettings::default(), text)
}

/// The seconds of a table's column of times, as RFC 3339.
fn column(times: TimeSettings, cells: &[&str]) -> Result<Vec<String>, String> {
    let file = format!("t;n\n{};1\n", cells.join(";1\n"));
    let imported = import("t.csv", file, Options { times, ..timed_by("t") })?;
    let show = |second: Option<u64>| {
        jiff::Timestamp::from_second(second.unwrap() as i64).unwrap().to_string()
    };
    Ok(imported.seconds.into_iter().map(show).collect())
}

#[test]
fn the_default_spellings_of_common_programs_are_read() {
    for text in [
        "2026-07-14 22:01:00 +0200 CEST",
        "2026-07-14 23:01:00 +0300 +03 m=+0.000123",
        "2026-07-14 20:01:00 +0000 UTC",
        "2026/07/14 20:01:00",
        "Tue Jul 14 22:01:00 CEST 2026",
        "Tue Jul 14 22:01:00 GMT+02:00 2026",
        "2026-07-14T22:01+02:00[Europe/Berlin]",
        "2026-07-14T20:01Z[Etc/UTC]",
        "2026-07-14 22:01:00 Europe/Berlin",
        "Jul 14, 2026, 8:01:00\u{202f}PM",
        "Jul 14, 2026 @ 20:01:00.000",
        "14-Jul-2026 20:01:00",
        "14 Jul 2026 20:01:00,000",
        "Tue Jul 14 2026 16:01:00 GMT-0400 (Eastern Daylight Time)",
        "7/14/2026, 8:01:00 PM",
        "14.7.2026, 20:01:00",
        "Tue Jul 14 01:01:00 PM PDT 2026",
        "Tue 14 Jul 2026 04:01:00 PM EDT",
        "Tue 14 Jul 21:01:00 BST 2026",
        "Tue Jul 14 22:01:00 2026 +0200",
        "Tuesday, July 14, 2026 at 8:01 PM",
        "7/14/26 20:01",
        "14-Jul-26 20:01",
        "14.7.26 20:01",
        "202607142001",
        "20260714200100000",
        "20260714_200100",
        "2026-07-14 21:01 UTC+1",
    ] {
        assert_eq!(read(text).as_deref(), Ok("2026-07-14T20:01:00Z"), "{text}");
    }
    for text in [
        "2026-02-30",
        "2026-07-14 20:01 soon",
        "2026-07-14 13:01 PM",
        "2026-07-14 20:01 +01 +02",
        "1.2.3",
        "Jan-26",
        "133856316600000000",
        "639082152600000000",
    ] {
        assert_eq!(read(text), Err(Reason::BadTime), "{text}");
    }
}

#[test]
fn digits_that_are_a_date_are_not_taken_for_unix_time() {
    assert_eq!(read("2026030410").unwrap(), "2026-03-04T10:00:00Z");
    assert_eq!(read("1999123123").unwrap(), "1999-12-31T23:00:00Z");
    assert_eq!(read("2026030410010025").unwrap(), "2026-03-04T10:01:00.25Z");
    let without_century = ["2603041001", "260304100100"];
    let impossible = ["2026030424", "2026023010", "202602301000", "20261304100100"];
    for no_date in without_century.into_iter().chain(impossible) {
        assert_eq!(read(no_date), Err(Reason::BadTime), "{no_date}");
    }
    assert_eq!(read("1924992000").unwrap(), "2031-01-01T00:00:00Z");
    assert_eq!(read("2000000000").unwrap(), "2033-05-18T03:33:20Z");
    // These could be dates with no century too, but are likely as Unix times.
    assert_eq!(read("1703041001").unwrap(), "2023-12-20T02:56:41Z");
    assert_eq!(read("946684800000").unwrap(), "2000-01-01T00:00:00Z");
}

#[test]
fn an_abbreviation_is_the_named_zones_own_or_else_has_to_be_clear() {
    let hour = |zone, name| {
        read_with(in_zone(zone), &format!("2026-01-15 12:00 {name}"))
            .map(|it| it[11..16].to_owned())
    };
    assert_eq!(hour("", "CST"), Err(Reason::AmbiguousZone));
    assert_eq!(hour("Europe/Berlin", "IST"), Err(Reason::AmbiguousZone));
    for (zone, name, expected) in [
        ("America/Chicago", "CST", "18:00"),
        ("Asia/Shanghai", "CST", "04:00"),
        ("Asia/Kolkata", "IST", "06:30"),
        ("Asia/Manila", "PST", "04:00"),
        ("Europe/Berlin", "PST", "20:00"),
        ("Europe/Berlin", "CEST", "10:00"),
        ("+08:00", "CST", "04:00"),
    ] {
        assert_eq!(hour(zone, name).unwrap(), expected, "{name} in {zone}");
    }
    let refusal = column(TimeSettings::default(), &["2026-01-15 12:00 CST"]).unwrap_err();
    assert!(refusal.contains("--zone"));
}

#[test]
fn a_short_year_needs_its_place_settled() {
    let any = TimeSettings::default;
    let month_first = column(any(), &["3/4/26 10:01", "3/25/26 0:00"]).unwrap();
    assert_eq!(month_first[0], "2026-03-04T10:01:00Z");
    assert!(column(any(), &["17/06/09 20:10:40"]).unwrap_err().contains("--date-order dmy or ymd"));
    let year_first = TimeSettings { order: Some(DateOrder::YearFirst), ..any() };
    assert_eq!(column(year_first.clone(), &["26-Mar-04"]).unwrap(), ["2026-03-04T00:00:00Z"]);
    for cell in ["17/06/09 20:10:40", "17.06.09 20:10:40"] {
        assert_eq!(column(year_first.clone(), &[cell]).unwrap(), ["2017-06-09T20:10:40Z"]);
        assert!(column(any(), &[cell]).is_err());
    }
    let other_column = detect("t.csv", "born\n3/25/55 0:00\n").unwrap();
    assert_eq!(other_column.items, [r#"{"born":"3/25/55 0:00"}"#]);
}

#[test]
fn excels_count_of_days_is_read_in_a_table_alone() {
    let times = column(in_zone("Europe/Berlin"), &["46085.417361", "46085,5"]).unwrap();
    assert_eq!(times, ["2026-03-04T09:01:00Z", "2026-03-04T11:00:00Z"]);
    assert_eq!(detect("", r#"{"epoch":46085}"#).unwrap().seconds, [None]);
}

#[test]
fn the_order_of_a_file_tells_the_passes_of_a_repeated_hour_apart() {
    for (local, utc) in [
        (
            "01:50 02:10 02:59 02:58:30 02:00 02:40 03:10",
            "23:50 00:10 00:59 00:58 01:00 01:40 02:10",
        ),
        ("03:10 02:40 02:05 02:50 02:10 01:50", "02:10 01:40 01:05 00:50 00:10 23:50"),
        ("02:29 02:30 02:24 02:30 02:55 02:05", "00:29 00:30 00:24 00:30 00:55 01:05"),
        ("01:00 02:00 02:00 03:00", "23:00 00:00 01:00 02:00"),
        ("01:00 01:00 02:00 02:00 02:00 02:00", "23:00 23:00 00:00 00:00 01:00 01:00"),
        ("01:59 02:00 02:00 02:01", "23:59 00:00 00:00 00:01"),
    ] {
        let cells = Vec::from_iter(local.split(' ').map(|clock| format!("2025-10-26 {clock}")));
        let times = column(in_zone("Europe/Berlin"), &Vec::from_iter(cells.iter().map(|it| &**it)))
            .unwrap();
        assert_eq!(Vec::from_iter(times.iter().map(|time| &time[11..16])).join(" "), utc);
    }
}

#[test]
fn a_live_time_in_a_repeated_hour_is_in_the_pass_that_is_now() {
    let mut times = TimeReader::new(in_zone("Europe/Berlin"), 0);
    for now in ["2025-10-26T01:30:00Z", "2025-10-26T00:30:00Z"] {
        times.set_now(second(now));
        assert_eq!(times.read("Oct 26 02:30:00").unwrap().to_string(), now);
    }
}

#[test]
fn a_log_with_no_years_ends_at_its_last_write_however_long_it_is() {
    let years = |days: &[&str]| {
        let log = String::from_iter(days.iter().map(|day| format!("{day} 08:00:00 h a: x\n")));
        let items = detect("", log).unwrap().items;
        let mut years = Vec::from_iter(items.iter().map(|item| item[9..13].to_owned()));
        years.dedup();
        years.join(" ")
    };
    let over_two_years = ["Dec 1", "Feb 29", "Jul 1", "Dec 1", "Feb 1", "Jul 1", "Mar 9"];
    assert_eq!(years(&over_two_years), "2023 2024 2025 2026");
    // Only a leap year can hold these, so the file is a later copy.
    assert_eq!(years(&["Feb 27", "Feb 29", "Mar 1"]), "2024");
    assert_eq!(years(&["Dec 30", "Feb 29", "Jul 1", "Nov 1"]), "2023 2024");
    assert_eq!(years(&["Nov 1", "Feb 29", "Nov 2"]), "2025 2024 2025");
    assert_eq!(years(&["Feb 10", "Nov 10", "Mar 2"]), "2025 2026");
    assert_eq!(years(&["Jan 9", "Jan 2", "Dec 28"]), "2026 2025");
    // A clock that was not set, in the middle and at the end, and two short logs that were joined.
    for days in [
        &["Mar 8", "Mar 9", "Jan 1", "Jan 1", "Mar 9"][..],
        &["Mar 9", "Jan 1"],
        &["Jan 2", "Feb 1", "Mar 9", "Jan 2", "Mar 9"],
    ] {
        assert_eq!(years(days), "2026", "{days:?}");
    }
    assert_eq!(years(&["Oct 9", "Oct 9", "Jan 1", "Oct 9", "Mar 9"]), "2025 2026 2025 2026");
    // Two busy logs that were joined, and a long one that the first pass has to read to its end.
    let months = ["Dec 1", "Jan 1", "Feb 1", "Mar 1"].map(|day| [day; 100]).concat();
    assert_eq!(years(&[&months[..], &months].concat()), "2025 2026 2025 2026");
    let long = ["Jan 1", "May 1", "Sep 1", "Jan 1"].map(|day| vec![day; 20_000]).concat();
    assert_eq!(years(&long), "2025 2026");

    let times = TimeSettings { year: Some(2026), ..TimeSettings::default() };
    let named = import("", "Nov 1 08:00:00 h a: x\nNov 2 08:00:00 h a: x\n", with_times(times));
    assert_eq!(named.unwrap().seconds[1], Some(second("2026-11-02T08:00:00Z")));
}
