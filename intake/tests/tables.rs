//! Tables as people save them give the events of the clean file, or a message that names a flag.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod support;

use epochring_intake::file::{DecimalMark, Options, TableOptions};
use epochring_intake::{DateOrder, TimeSettings};
use support::{detect, import, second, timed_by};

const CLEAN: &str = "at,user_name,code,price,ok\n\
                     2026-03-13T10:00:00Z,Zoë,007,1234.5,true\n\
                     2026-03-04T10:01:00Z,\"Lee, \"\"Al\"\"\nJr\",12,2,false\n\
                     2026-03-05T00:00:00Z,,x,,\n";

fn items(bytes: impl AsRef<[u8]>) -> Vec<String> {
    detect("t.csv", bytes).unwrap().items
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    detect("t.csv", bytes).unwrap_err()
}

fn with(table: TableOptions, text: &str) -> Vec<String> {
    import("t.csv", text, Options { table, ..Options::default() }).unwrap().items
}

#[test]
fn each_column_gets_one_type() {
    assert_eq!(
        import("", CLEAN, timed_by("at")).unwrap().items,
        [
            r#"{"at":"2026-03-13T10:00:00Z","user_name":"Zoë","code":"007","price":1234.5,"ok":true}"#,
            r#"{"at":"2026-03-04T10:01:00Z","user_name":"Lee, \"Al\"\nJr","code":"12","price":2.0,"ok":false}"#,
            r#"{"at":"2026-03-05T00:00:00Z","user_name":null,"code":"x","price":null,"ok":null}"#,
        ]
    );
    assert_eq!(
        items(
            "phone,ip,list,id,big,at\n+4930,10.100.100.100,\"1,2\",18446744073709551615,9007199254740993,2026-03-03 10:00\n1,1,1,0,0.5,\n"
        )[0],
        r#"{"phone":"+4930","ip":"10.100.100.100","list":"1,2","id":18446744073709551615,"big":"9007199254740993","at":"2026-03-03T10:00:00"}"#
    );
}

#[test]
fn other_columns_of_times_are_respelled_only_where_their_order_is_known() {
    let file = "t,a,b,n\n13/04/2026,03/04/2026 10:00,04/13/2026 10:00 +01:00,1.2e3\n";
    assert_eq!(
        import("", file, timed_by("t")).unwrap().items,
        [
            r#"{"t":"2026-04-13T00:00:00Z","a":"2026-04-03T10:00:00","b":"2026-04-13T09:00:00Z","n":1200}"#
        ]
    );
    assert!(items(file)[0].starts_with(r#"{"t":"13/04/2026","a":"03/04/2026 10:00","#));
}

#[test]
fn the_last_row_of_a_long_file_has_a_say_in_the_type() {
    let imported = detect("", format!("n,x\n{}n/a,1.5\n", "1,2\n".repeat(200_000))).unwrap();
    assert_eq!(imported.items[0], r#"{"n":"1","x":2.0}"#);
    assert_eq!(imported.items.len(), 200_001);
    assert!(imported.notes.contains(r#"line 200002 has "n/a"; --null"#), "{}", imported.notes);
    let (nulls, text_columns) = (vec!["n/a".into()], vec!["X".into()]);
    let nulls = TableOptions { nulls, text_columns, ..Default::default() };
    assert_eq!(with(nulls, "n,x\n1,2\nn/a,3\n"), [r#"{"n":1,"x":"2"}"#, r#"{"n":null,"x":"3"}"#]);
}

#[test]
fn every_way_to_save_it_gives_the_same_events() {
    let utf_16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let semicolons = CLEAN.replace(',', ";").replace("Lee;", "Lee,");
    let times = |[a, b, c]: [&str; 3]| {
        let file = CLEAN.replace("2026-03-13T10:00:00Z", a).replace("2026-03-04T10:01:00Z", b);
        file.replace("2026-03-05T00:00:00Z", c)
    };
    let texts = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().into(),
        semicolons.clone(),
        semicolons.replace("1234.5", "1234,5"),
        semicolons.replace("1234.5", "1.234,5"),
        format!("sep=;\n{semicolons}"),
        semicolons.replace(';', "\t"),
        semicolons.replace(';', " | "),
        CLEAN.replace("1234.5", "\"1,234.5\"").replace("true", "TRUE"),
        format!("Sales report\n\n{CLEAN}\n  \n,,,,\n"),
        format!("Sales, by day,,,\n,,,,\nExported,2026-03-20,,,\n{CLEAN}"),
        format!("# Exported: today\nWhen,,What,,\n{CLEAN}"),
        CLEAN.replace("at,user_name,code", " AT ,User Name,\"Code\""),
        CLEAN.replace("ok\n", "ok,\n").replace("e\n", "e,\n"),
        times(["1773396000", "1772618460000", "1772668800000000000"]),
        times(["1773396000.0", "1.77261846e9", "1772668800000000"]),
        times(["2026-03-13 10:00", "2026-03-04T15:31+0530", "2026-03-05"]),
        times(["13/Mar/2026:03:00:00 -0700", "\"Wed, 4 Mar 2026 10:01:00 GMT\"", "20260305000000"]),
        times(["202603131000", "20260304T100100Z", "20260305"]),
        times(["13/03/2026 10:00", "04/03/2026 10:01", "5/3/2026"]),
        times(["3/13/2026 10:00 AM", "3/4/2026 10:01 am", "3/5/2026 12:00 AM"]),
        times(["13.03.2026 10:00:00", "2026/03/04 10:01", "Thu Mar  5 00:00:00 2026"]),
    ];
    let encoded = [
        utf_16(&format!("\u{feff}{CLEAN}").replace('\n', "\r\n"), u16::to_le_bytes),
        utf_16(CLEAN, u16::to_be_bytes),
        CLEAN.chars().map(|c| c as u8).collect(),
        zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(),
    ];
    let clean = import("", CLEAN, timed_by("at")).unwrap();
    assert_eq!(clean.seconds[0], Some(second("2026-03-13T10:00:00Z")));
    for bytes in texts.into_iter().map(String::into_bytes).chain(encoded) {
        let (shown, saved) = (bytes.escape_ascii().to_string(), import("", &bytes, timed_by("At")));
        let saved = saved.unwrap_or_else(|error| panic!("{error}: {shown}"));
        assert_eq!((&saved.items, &saved.seconds), (&clean.items, &clean.seconds), "{shown}");
    }
}

#[test]
fn a_quoted_line_break_is_kept_and_a_missing_time_column_is_an_error() {
    let file = "\u{feff}\"ts\",\"note\"\r\n1700000000,\"one\r\ntwo\"\r\n";
    let imported = import("", file, timed_by("ts")).unwrap();
    assert_eq!(imported.items, [r#"{"ts":"2023-11-14T22:13:20Z","note":"one\ntwo"}"#]);
    assert_eq!(imported.seconds, [Some(1_700_000_000)]);
    let error = import("", file, timed_by("time")).unwrap_err();
    assert_eq!(
        error,
        r#"it has no column "time" for --time-field; its columns are ["ts", "note"]"#
    );
}

#[test]
fn a_bad_row_costs_only_its_own_line() {
    let long = "x".repeat(3 << 20);
    let file = format!(
        "t,n\n2026-01-01,1\n2026-01-01,\"open\n2026-01-01,2\n2026-01-01,3,4\n2026-01-01\nt,n\n\
         2026-01-01,\"5\"\nTotal,many\n,6\n2026-01-01,{long}\n2026-01-01,7\n2026-01-01,\"8"
    );
    let items = import("t.csv", file, timed_by("t")).unwrap().items;
    assert_eq!(
        items.join(" ").replace(r#""t":"2026-01-01T00:00:00Z","#, ""),
        r#"{"n":1} line 3: bad_quote {"n":2} line 5: field_count line 6: field_count line 7: repeated_header {"n":5} line 9: bad_time line 10: no_time line 11: too_large {"n":7} line 13: bad_quote"#
    );
}

#[test]
fn a_title_as_wide_as_the_table_is_no_header() {
    for above in [
        "Sales, March 2026\n",
        "Account:,12345\nBy:,Ann\n",
        "Report,Sales\n,\n",
        "Report,Sales\n\n",
    ] {
        let file = format!("{above}name,n\nann,1\nbo,2\n");
        assert_eq!(items(file)[0], r#"{"name":"ann","n":1}"#, "{above}");
    }
    assert_eq!(items("name,n\nann,n/a\nbo,2\n")[0], r#"{"name":"ann","n":"n/a"}"#);
    assert_eq!(items(",name\n0,ann\n1,bo\n")[0], r#"{"_1":0,"name":"ann"}"#);
    let unclear = "Report,Sales\nt,n\n2026-03-04,1\n";
    assert!(refusal(unclear).contains("--header-line 2"));
    assert_eq!(import("t.csv", unclear, timed_by("t")).unwrap().items.len(), 1);
}

#[test]
fn a_date_and_a_time_of_day_may_have_a_column_each() {
    let file = "Date,Time\n2026-03-04,10:01:00\n";
    let joined = import("t.csv", file, timed_by("date,time")).unwrap();
    assert_eq!(joined.items, [r#"{"date":"2026-03-04T10:01:00Z","time":"10:01:00"}"#]);
    assert!(import("t.csv", file, timed_by("date")).unwrap().notes.contains("read as midnight"));
}

#[test]
fn no_value_changes_in_silence() {
    let file = "ports,id,exact,x\n\"80,443\",12e4,12345678901234567.89,0.5\n1,\"a\n2,3,4,5\n\",6\n";
    let imported = detect("t.csv", file).unwrap();
    let event = r#"{"ports":80443,"id":"12e4","exact":"12345678901234567.89","x":0.5}"#;
    assert_eq!(imported.items, [event, "line 3: field_count"]);
    assert!(imported.notes.contains(r#""80,443" in the column "ports" was read as thousands"#));
    let unnamed = refusal(",pupil,town\na,ann,rome\nb,bob,oslo\n");
    assert!(unnamed.contains("--header-line 1"));
}

#[test]
fn headers_may_repeat_or_leave_out_a_name_and_tabs_need_no_quotes() {
    assert_eq!(items(",a,A,a_3\n0,1,2,3\n"), [r#"{"_1":0,"a":1,"a_3_3":2,"a_3":3}"#]);
    assert_eq!(items("a\tb\n\"5\" disk\t1\n"), [r#"{"a":"\"5\" disk","b":1}"#]);
    assert_eq!(items("name\nann\nbo\n"), [r#"{"name":"ann"}"#, r#"{"name":"bo"}"#]);
    assert_eq!((items("a,b\n"), items("")), (vec![], vec![]));
}

#[test]
fn what_is_ambiguous_stops_the_first_pass_and_its_flag_settles_it() {
    let timed_refusal = |file| import("t.csv", file, timed_by("t")).unwrap_err();
    let dates = "t,n\n03/04/2026,1\n05/04/2026,2\n";
    assert!(timed_refusal(dates).contains("--date-order"));
    assert!(timed_refusal("t,n\n13/04/2026,1\n04/13/2026,2\n").contains("--date-order"));
    for times in [
        TimeSettings { order: Some(DateOrder::DayFirst), ..Default::default() },
        TimeSettings { format: Some("%d/%m/%Y".into()), ..Default::default() },
    ] {
        let imported = import("", dates, Options { times, ..timed_by("t") }).unwrap();
        assert_eq!(imported.seconds[0], Some(second("2026-04-03T00:00:00Z")));
        assert!(imported.notes.contains("read as UTC"));
    }

    assert!(refusal(b"a;b\n1.234;x\n").contains("--decimal"));
    assert!(refusal(b"a,b\n\"1,234\",x\n").contains("--decimal"));
    assert_eq!(items("a;b\n1.234;0,5\n"), [r#"{"a":1234,"b":0.5}"#]);
    let comma = TableOptions { decimal: Some(DecimalMark::Comma), ..Default::default() };
    assert_eq!(with(comma, "a,b\n\"1,234\",x\n"), [r#"{"a":1.234,"b":"x"}"#]);

    assert!(refusal(b"1,2\n3,4\n").contains("--columns"));
    let columns = TableOptions { columns: vec!["a".into(), "b".into()], ..Default::default() };
    assert_eq!(with(columns, "1,2\n"), [r#"{"a":1,"b":2}"#]);
    let header_line = TableOptions { header_line: Some(1), ..Default::default() };
    assert_eq!(with(header_line, "id,2025\nx,1\n"), [r#"{"id":"x","2025":1}"#]);

    let cyrillic = b"a,b\n1,\xcf\xf0\xe8\xe2\xe5\xf2\n";
    assert!(refusal(cyrillic).contains("--encoding"));
    assert!(refusal(b"a,b\n1,\x83Z\x83M\n").contains("--encoding"));
    let encoding = "windows-1251".parse().ok();
    let imported = import("", cyrillic, Options { encoding, ..Options::default() }).unwrap();
    assert_eq!(imported.items, [r#"{"a":1,"b":"Привет"}"#]);
}

#[test]
fn a_stray_quote_swallows_no_rows() {
    for separator in ["\t", "|"] {
        let file = "id,query,hits\n1,\"oak desk,2\n2,\"a phrase\",3\n3,screen 27\",4\n"
            .replace(',', separator);
        let queries = [r#"\"oak desk"#, r#"\"a phrase\""#, r#"screen 27\""#];
        let expected = (1..)
            .zip(queries)
            .map(|(id, it)| format!(r#"{{"id":{id},"query":"{it}","hits":{}}}"#, id + 1));
        assert_eq!(items(file), Vec::from_iter(expected));
    }
    let far_down = format!("a\tb\n{}1\t\"x\n2\ty\"\n", "0\tz\n".repeat(100_000));
    assert_eq!(items(far_down)[100_000..], [r#"{"a":1,"b":"\"x"}"#, r#"{"a":2,"b":"y\""}"#]);
    assert_eq!(
        items("a,b\n1,\"x\n2,y\n3,z\"\n"),
        ["line 2: bad_quote", r#"{"a":2,"b":"y"}"#, r#"{"a":3,"b":"z\""}"#]
    );
    // A spreadsheet does quote between tabs.
    assert_eq!(
        items("a\tb\n1\t\"failed\n\tat one\n\tat two\"\n2\t\"say \"\"hi\"\"\"\n"),
        [r#"{"a":1,"b":"failed\n\tat one\n\tat two"}"#, r#"{"a":2,"b":"say \"hi\""}"#]
    );
}

#[test]
fn a_quoted_text_stays_whole_though_its_lines_have_separators() {
    let letter = "Hello,\nIt came late, dented, and wet\nRegards, Bob";
    for (separator, text) in [
        (",", letter),
        (",", "a,b\nc,d,e\nf,g"),
        ("\t", "steps:\t\n1\tdo\tthis\nthen\t"),
        ("|", "|\na|b|c\nd|"),
    ] {
        for above in [0, 5] {
            let plain = ["7", "fine", "4\n"].join(separator).repeat(above);
            let (before, quoted) = (format!("stars\n{plain}1"), format!("\"{text}\""));
            let file = ["id", "note", &before, &quoted, "5\n2", "good", "3\n"].join(separator);
            let whole = format!(r#"{{"id":1,"note":{text:?},"stars":5}}"#);
            assert_eq!(items(file)[above..], [&whole, r#"{"id":2,"note":"good","stars":3}"#]);
        }
    }
    let unclear = "a\tb\nx\t\"one\ny\ttwo\"\n";
    assert!(detect("", unclear).unwrap().notes.contains("--quotes csv"));
    let read = |has_quotes, file| {
        let table = TableOptions { has_quotes: Some(has_quotes), ..TableOptions::default() };
        import("", file, Options { table, ..Options::default() }).unwrap().items
    };
    assert_eq!(read(true, unclear), [r#"{"a":"x","b":"one\ny\ttwo"}"#]);
    assert_eq!(
        read(false, "a,b\n1,\"x\n2,y\"\n"),
        [r#"{"a":1,"b":"\"x"}"#, r#"{"a":2,"b":"y\""}"#]
    );
}

#[test]
fn a_header_may_be_several_words_or_in_a_comment_and_a_row_is_none() {
    for (name, file, first) in [
        ("", "First Name,Home Town\nAl,Rome\n", r#"{"first_name":"Al","home_town":"Rome"}"#),
        ("", "First Name, Town\nAl, Rome\n", r#"{"first_name":"Al","town":"Rome"}"#),
        ("", "Display name\tTeam\nAl\tRed\n", r#"{"display_name":"Al","team":"Red"}"#),
        ("t.csv", "# name,city\nal,rome\nbo,oslo\n", r#"{"name":"al","city":"rome"}"#),
        (
            "a.log",
            "#Version: 15\n#Fields: client-ip,bytes\n::1,7\n#Fields: client-ip,bytes\n",
            r#"{"client-ip":"::1","bytes":7}"#,
        ),
        (
            "",
            "metric,n\n# of users,n/a\nrate,5\nload,6\n",
            r##"{"metric":"# of users","n":"n/a"}"##,
        ),
    ] {
        assert_eq!(detect(name, file).unwrap().items[0], first);
    }
    assert!(refusal(b"web1,timeout,eu\nweb2,12,eu\nweb3,15,us\n").contains("--columns"));
    assert!(refusal(b"\xff\xfe\0\0a\0\0\0").contains("UTF-32"));
}

#[test]
fn a_plain_log_is_no_table_whatever_separators_its_lines_have() {
    for log in [
        "api_1  | booting\napi_1  | 8080\ndb_1   | 5432\n",
        "proxy-1 | Booting\napi-1 | Up\ndb-1 | Ready\n",
        "at=info msg=\"a, b\"\nat=warn msg=\"c, d\"\n",
        "Sync began, full run\nSync ended, all well\n",
        "Starting worker, please wait\nProcessed batch, 30\nProcessed batch, 31\n",
        "Hello, world\nGoodbye, moon\n",
        "INFO\tstarting up\nWARN\tdisk is slow\n",
        "Attaching to web\nweb | one\ndb | two\nweb | three\n",
    ] {
        for name in ["", "app.log"] {
            assert!(detect(name, log).unwrap_err().contains("`text` takes any line"), "{log}");
        }
    }
    let tables = [("", "fruit,colour\napple,red\n"), ("a.log", "Host Name, Load\nweb, 0.5\n")];
    for (name, table) in tables {
        assert_eq!(detect(name, table).unwrap().items.len(), 1, "{table}");
    }
}

#[test]
fn a_word_in_the_first_row_does_not_make_that_the_header() {
    for file in [
        "Machine,Result\ndb1,refused\ndb2,200\ndb3,503\n",
        "Name,Points\nAnn,absent\nBo,5\nCy,7\n",
        "fruit,weight\napple,unweighed\npear,5\nplum,7\n",
        "Area,Sales\nNorth,Pending\nSouth,Pending\nNorth,7\n",
    ] {
        assert_eq!(items(file).len(), 3, "{file}");
    }
    let unclear = refusal("Fruit,Weight\nApple,Heavy\nPear,5\n");
    assert!(unclear.contains("If line 1 is, say --header-line 1; if line 2 is"), "{unclear}");
}

#[test]
fn comments_are_passed_over_and_counted_and_values_may_start_with_a_hash() {
    let file = "#made by hand\nname,n\n# the \"first\nann,1\n#Note: so, so\n# a, b\nbo,2\n#end";
    let imported = detect("t.csv", file).unwrap();
    assert_eq!(imported.items, [r#"{"name":"ann","n":1}"#, r#"{"name":"bo","n":2}"#]);
    assert!(imported.notes.contains("4 of its lines start with #"), "{}", imported.notes);
    assert_eq!(
        items("tag,n\n#ff0000,1\n# of days,2\n#7,3,4\n"),
        [r##"{"tag":"#ff0000","n":1}"##, r##"{"tag":"# of days","n":2}"##, "line 4: field_count"]
    );
}

#[test]
fn western_text_is_not_taken_for_another_script() {
    for text in ["25°C", "5 µs", "±3 ½", "Größe", "¿Qué?", "ação", "«déjà»", "£5 ©", "Þórðarson"]
    {
        let file = Vec::from_iter(format!("a,b\n1,{text}\n").chars().map(|letter| letter as u8));
        assert_eq!(items(file), [format!(r#"{{"a":1,"b":"{text}"}}"#)]);
    }
}

#[test]
fn a_header_that_leaves_out_a_name_is_no_title() {
    for (file, first) in [
        (
            "name,score,\nAl,absent,ill\nBo,12,\nCy,15,\n",
            r#"{"name":"Al","score":"absent","_3":"ill"}"#,
        ),
        (
            "Name,,Score\nAl,Rome,absent\nBo,Oslo,12\n",
            r#"{"name":"Al","_2":"Rome","score":"absent"}"#,
        ),
        (",name,city\nal,Al,Rome\nbo,Bo,Oslo\n", r#"{"_1":"al","name":"Al","city":"Rome"}"#),
        ("Report,Sales,\nFruit,Kilos,Boxes\nPear,1,2\n", r#"{"fruit":"Pear","kilos":1,"boxes":2}"#),
    ] {
        assert_eq!(items(file)[0], first);
    }
    let unclear = refusal("Pupil,,Marks\nAl,Rome,absent\nBo,Oslo,12\n");
    assert!(unclear.contains("If line 1 is, say --header-line 1; if line 2"));
}

#[test]
fn neither_a_preamble_with_values_nor_a_first_row_of_text_becomes_the_header() {
    for above in ["Report,Sales\nGenerated,2026-03-04\n\n", "Rows,2\n,\n"] {
        let file = format!("{above}name,total\na,1\nb,2\n");
        assert_eq!(items(file), [r#"{"name":"a","total":1}"#, r#"{"name":"b","total":2}"#]);
    }
    assert_eq!(items("name,score\nAl,3\nBo,5\n\nCy,absent\nDi,4\n").len(), 4);
    assert_eq!(items("name,total\na,1\n\nb,2\n\nc,n/a\nd,4\n").len(), 4);
    for (file, advice) in [
        ("Name,Al\nDate,2026-03-04\n\nFruit,Kilos\nPear,1\n", "if line 4 is"),
        ("al@example.com,/home/al,active\nbo@example.com,/home/bo,locked\n", "--columns"),
        ("al,admin\nbo,guest\ncy,admin\n", "--columns"),
    ] {
        assert!(refusal(file).contains(advice), "{file}");
    }
}

#[test]
fn a_bad_row_that_starts_with_a_hash_is_rejected_and_no_comment() {
    let errors = "t,n\n2026-03-04,1\n#N/A,2\n#VALUE!,3\n########,4\n#2026-03-05,5\n";
    assert_eq!(
        import("t.csv", errors, timed_by("t")).unwrap().items[1..],
        ["line 3: bad_time", "line 4: bad_time", "line 5: bad_time"]
    );
    assert_eq!(
        items("channel,n\n#ops,1\n#food,2,3\n#checked once, or twice, by hand\n#dev,4\n"),
        [r##"{"channel":"#ops","n":1}"##, "line 3: field_count", r##"{"channel":"#dev","n":4}"##]
    );
}

#[test]
fn a_cut_character_or_a_second_byte_order_mark_costs_no_other_row() {
    let cut = ["name,n\nИван,1\nМоск".as_bytes(), b"\xd0,2\n"].concat();
    assert_eq!(items(cut), [r#"{"name":"Иван","n":1}"#, r#"{"name":"МоскÐ","n":2}"#]);
    // In GBK, these two cities are mostly valid UTF-8 by chance.
    let gbk = b"id,city\n1,\xce\xe4\xba\xba\n2,\xd5\xe3\xbd\xad\n";
    assert!(refusal(gbk).contains("--encoding"));
    let joined = detect("", "\u{feff}{\"n\":1}\n\u{feff}{\"a\":\"\u{feff}！\"}\n");
    assert_eq!(joined.unwrap().items, [r#"{"n":1}"#, "{\"a\":\"\u{feff}！\"}"]);
}
