//! What a query means, and that no layout, word filter or directory changes that.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod support;

use std::sync::Arc;

use epochring_blob::block::{ChunkRows, Entry, EventsHead, Series, WordFilter, encode_events};
use epochring_blob::msgpack::Token;
use epochring_blob::query::{Query, count_values, quote};
use epochring_blob::{Chunk, Codec, Layout, Table};
use fastrand::Rng;

use self::support::{chunk_in, generator, map, packed, plain_tags, text};

const EVENT: &str = r#"{"message":"Connection refused: user_id=7 <b>ÉCOLE</b> ΟΔΟΣ -> retry",
"ip":"10.0.0.1:8080","v6":"fe80::1ff:fe23","mac":"aa:bb:cc:00:11:22","mail":"Bo.Li@example.com",
"url":"https://example.com/api/v1/users?id=5","file":"C:\\Temp\\a.txt","time":"2024-03-01T10:05:03Z",
"id":"123e4567-e89b-12d3-a456-426614174000","status":500,"ms":5.25,"temp":-4,"code":"404",
"big":9007199254740993,"ok":false,"none":null,"empty":"","user":{"name":"Zoë","tags":["a",{"b":1.0}]},
"http.method":"GET","a key":"x","zh":"数据库连接失败error发生","ja":"東京都のサーバー","type":"own",
"log":"\u001b[1;31mFATAL\u001b[0m: don’t dial db.example.com:5432 pool=main status:404\nat Bar.java:42",
"local":"2024-03-01 23:30:00.5 -0500 EST"}"#;

fn matches(query: &str) -> bool {
    let (query, line) = (query.parse::<Query>().unwrap(), EVENT.replace('\n', ""));
    !query.matching_lines(line.as_bytes(), &plain_tags()).unwrap().0.is_empty()
}

#[track_caller]
fn check(hits: &str, misses: &str) {
    hits.split(" ; ").for_each(|query| assert!(matches(query.trim()), "{query} finds nothing"));
    misses.split(" ; ").for_each(|query| assert!(!matches(query.trim()), "{query} finds it"));
}

#[test]
fn a_word_is_whole_in_any_case_and_in_any_value() {
    check(
        "refused ; REFUSED ; user_id ; école ; οδοσ ; zoë ; 500 ; 25 ; false ; refus* ; * ; a ; get",
        "refuse ; fused ; user ; message ; ecole ; 50 ; null ; efused* ; event",
    );
}

#[test]
fn what_people_paste_needs_no_quotes() {
    check(
        r"10.0.0.1 ; 10.0.0.1:8080 ; 10.0.* ; fe80::1ff:fe23 ; aa:bb:cc:00:11:22 ; bo.li@example.com ;
          @example.com ; https://example.com/api ; /api/v1 ; /api/v1/ ; /api/v1/* ; C:\Temp\a.txt ;
          123e4567-e89b-12d3-a456-426614174000 ; 05:03Z ; <b> ; /users?id=5 ; /api OR /nothing/here"
            .replace('\n', " ").as_str(),
        "0.0.0.1 ; 10.0.0.10 ; 10-0-0-1 ; bo@example.com ; bo.li.example.com ; /api/v2 ; /v1/api ; <i>",
    );
}

#[test]
fn what_looks_like_a_field_is_text_in_an_event_that_has_no_such_field() {
    check(
        "db.example.com:5432 ; Bar.java:42 ; pool=main ; FATAL: don't dial ; Bar.java:4* ; user_id=7",
        r#"db.example.com:543 ; pool:main ; pool==main ; pool="main" ; "pool"=main ; status:404 ; -pool=main"#,
    );
}

#[test]
fn a_colour_is_no_part_of_a_word() {
    check(r#"fatal ; "fatal don’t" ; log:"404\u000aat""#, "31mfatal ; 0m");
}

#[test]
fn dates_compare_as_times() {
    check(
        r#"time:2024-03-01 ; 2024-03-01 ; time<=2024-03-01 ; time:2024-02-01..2024-03-01 ; time:2024-03-01..* ; time>"2024-03-01 10:05" ; time>=2024-03-01T11:05:03+01:00 ; local>2024-03-01 ; local<2024-03-02T04:30:01Z"#,
        "time:2024-03-02 ; time>2024-03-01 ; time>=2024-03-01T10:00-04:00 ; time:..2024-02-29 ; local<=2024-03-01 ; message>=2024-03-01 ; status>=1970-01-01",
    );
}

#[test]
fn what_other_tools_have_taught_works_too() {
    check(
        "status:400..* ; status:400.. ; status:*..500 ; status:(>=500 OR <0) ; !absent ; +refused +retry",
        "status:501..* ; status:..499 ; status:(>500) ; !refused ; +refused +absent ; file not found",
    );
}

#[test]
fn a_phrase_has_its_words_in_order_and_its_punctuation() {
    check(
        r#""connection refused" ; "refused user_id" ; "refused: user_id=7" ; "connection ref"* ; "->" ;
           'connection refused' ; “connection refused”"#.replace('\n', " ").as_str(),
        r#""refused connection" ; "connection ref" ; "refused; user_id" ; "connection user_id" ; "=>""#,
    );
}

#[test]
fn chinese_and_japanese_are_found_inside_a_sentence() {
    check(
        "连接 ; 数据库连接失败 ; 库 ; error ; 失败error ; 京都 ; サーバー ; zh:连接",
        "接连 ; 数据连接 ; 大阪 ; ja:连接 ; erro",
    );
}

#[test]
fn a_field_has_words_whole_values_and_numbers() {
    check(
        r#"status:500 ; status: 500 ; status = 500 ; status==500.0 ; code:404 ; user.name:zoë ; user:zoë ;
           user.tags:a ; user.tags.b:1 ; http.method:get ; http:get ; "a key":x ; ms:5.25 ; temp:-4 ;
           ms>5 ; ms:>=5.25 ; ms:5..6 ; code>=400 ; temp<0 ; big>9007199254740992 ; time>=2024-03-01 ;
           ok:false ; none:null ; empty:* ; empty:"" ; user:* ; user.name="Zoë" ; status!=200 ;
           status:(404 OR 500) ; type:event ; type:own ; dc:1 ; message:/refus(ed|al)/ ; /^get$/"#
            .replace('\n', " ").as_str(),
        r#"status:50 ; ms:5 ; ms:25 ; temp:4 ; ip:refused ; name:zoë ; Status:500 ; ms>5.25 ; ms<5 ;
           message>0 ; big:9007199254740992 ; time<2024-03-01 ; none:* ; absent:* ; user.name=zoë ;
           status!=500 ; _raw.type:event ; /(?-i)^get$/ ; ip:/refus/ ; user.name:"""#
            .replace('\n', " ").as_str(),
    );
}

#[test]
fn not_binds_before_and_and_that_before_or() {
    check(
        "refused retry ; refused AND retry ; no OR retry ; no no OR retry ; -no ; NOT no ; -(no OR never) ; NOT(no) ; NOT -retry ; no || (retry && 500)",
        "refused no ; no (no OR retry) ; -retry ; NOT retry OR no ; refused -status:500 ; refused or retry",
    );
}

#[test]
fn a_mistake_is_told_with_its_place() {
    let mistakes = [
        ("a \"b c", 3, "quote is not closed"),
        ("a (b OR c", 3, "( is not closed"),
        ("a b)", 4, ") has no ("),
        ("a OR", 5, "word is missing"),
        ("AND a", 1, "each side"),
        ("()", 2, "word is missing"),
        ("日本 status:", 11, "value is missing"),
        ("ms>=fast", 5, "needs a number"),
        (".status = 500", 1, "not jq"),
        ("a *.png", 3, "only at the end"),
        ("a /(b/", 4, "unclosed group"),
        ("/a.*b", 1, "needs a / at its end"),
        ("/(\\w{99}){99}/", 1, "too large"),
        ("ms:[1 TO 5]", 4, "10..20"),
        ("ms:5..1", 4, "ends before"),
        ("a:1 or b:2", 5, "in capitals"),
        ("a:(1 or 2)", 6, "in capitals"),
        ("not (a)", 1, "in capitals"),
        ("path=/a*", 6, "write path:/a*"),
        ("_exists_:a", 1, "field:*"),
        ("_time>2026-03-01", 1, "apart from the query"),
        ("time>2026-02-30", 6, "a date such as"),
        ("\"a\"b", 4, "space is missing"),
        (&"(".repeat(99), 33, "nested at most"),
        (&"a ".repeat(300), 514, "at most 256 terms"),
        (&"é".repeat(9000), 8193, "at most 16384 bytes"),
    ];
    for (query, column, cause) in mistakes {
        let error = query.parse::<Query>().unwrap_err();
        assert!(error.column() == column && error.to_string().contains(cause), "{query}: {error}");
    }
    let shown = "a (b".parse::<Query>().unwrap_err().to_string();
    assert!(shown.ends_with("\n  a (b\n    ^"), "{shown}");
}

#[test]
fn no_text_makes_the_parser_or_the_engine_panic() {
    let pieces = Vec::from_iter(
        r#"a|é|東|5|.|..|:|=|>|-|*|/|\|"|'|“|(|)|[|]| | |OR|NOT|or|@|::|!|+|u000a|2024-03-01"#
            .split('|')
            .chain(["\n", "\x1b[", "m"]),
    );
    let (mut rng, line) = (Rng::with_seed(1), EVENT.replace('\n', ""));
    for _ in 0..30_000 {
        let text =
            String::from_iter((0..rng.usize(1..9)).map(|_| pieces[rng.usize(..pieces.len())]));
        if let Ok(query) = text.parse::<Query>() {
            query.marks(line.as_bytes());
        }
        let own = serde_json::json!({ &text: &text }).to_string();
        let query: Query = format!("{}={0}", quote(&text)).parse().unwrap();
        assert_eq!(query.matching_lines(own.as_bytes(), &plain_tags()).unwrap().0, [0], "{query}");
    }
}

#[test]
fn marks_count_scalars_and_characters() {
    let query: Query = "b:école OR /t.o/ OR n:5 -one".parse().unwrap();
    let json = r#"{"a":["école",{"c":null}],"b":"\n\"É\" ÉCOLE one two","n":5.0}"#;
    assert_eq!(query.marks(json.as_bytes()), [(2, 5..10), (2, 15..18), (3, 0..3)]);
}

/// A term about some piece of a line, which may be part of a key or of several values.
fn term_from(line: &str, rng: &mut Rng) -> String {
    let pieces = Vec::from_iter(
        line.split([',', ':', '{', '}', '[', ']', '"']).filter(|it| !it.trim().is_empty()),
    );
    let piece = rng.choice(pieces).unwrap_or("x");
    let word = rng
        .choice(Vec::from_iter(
            piece.split(['/', '.', '\\', '-']).filter(|it| !it.trim().is_empty()),
        ))
        .unwrap_or("x");
    let paths = generator::paths();
    let field = quote(&paths[rng.usize(..72)].join("."));
    let number = piece.parse::<serde_json::Number>().map_or("1", |_| piece);
    match rng.u8(..10) {
        9 => format!("{}:{}", ["a", "b", "a.b", "absent"][rng.usize(..4)], rng.u8(..3)),
        0 => quote(word),
        1 => quote(piece),
        2 => format!("{}*", quote(&word[..word.ceil_char_boundary(word.len().div_ceil(2))])),
        3 => format!("{field}:{}", quote(piece)),
        4 => format!("{field}={}", quote(piece)),
        5 => format!("{field}:*"),
        6 => format!("{field}{}{number}", ["<", "<=", ">", ">="][rng.usize(..4)]),
        7 => format!("{field}:{}", ["null", "true", "0", "nan"][rng.usize(..4)]),
        _ => format!(
            "/{}$/",
            ["7", "path.", "t0.*z", "^tru.", "e-?\\d+", "infinity"][rng.usize(..6)]
        ),
    }
}

fn block_of(events: &[Vec<u8>]) -> (EventsHead, WordFilter, bytes::Bytes) {
    let series = Arc::new(Series::new(&plain_tags(), "r-1", Codec::Zstd, Layout::Columns));
    let entry = Entry { events: events.len() as u32, ..Entry::default() };
    let block =
        encode_events(&[ChunkRows { series, entry, rows: events.concat().into() }], true).unwrap();
    let (head, block) =
        (EventsHead::decode(&block.bytes[..block.head_bytes as usize]).unwrap(), block.bytes);
    let filters = WordFilter::decode_all(&block[block.len() - head.word_filter_bytes as usize..]);
    (head, filters.unwrap().remove(0), block)
}

#[test]
fn columns_rows_and_json_give_the_same_hits_and_nothing_that_has_one_is_ruled_out() {
    let (tags, mut with_hits, mut ruled_out) = (plain_tags(), 0, 0);
    for seed in 0..150 {
        let (events, mut rng) = (generator::events(seed), Rng::with_seed(seed));
        let stored = [Layout::Rows, Layout::Columns]
            .map(|layout| chunk_in(Some(layout), Codec::Zstd, &events));
        let chunks = stored.each_ref().map(|bytes| Chunk::parse(bytes).unwrap());
        let (json, (head, filter, block)) =
            (String::from_utf8(chunks[0].to_json_lines().unwrap()).unwrap(), block_of(&events));
        let (lines, whole) = (Vec::from_iter(json.lines()), [(&tags, 0..events.len())]);
        for _ in 0..30 {
            let [a, b] = [0; 2].map(|_| term_from(lines[rng.usize(..lines.len())], &mut rng));
            let text = [
                a.clone(),
                a.clone(),
                format!("{a} -{b}"),
                format!("{a} OR {b}"),
                format!("{a} {b}"),
            ];
            let query: Query = text[rng.usize(..5)].parse().unwrap();
            let expected = query.matching_lines(json.as_bytes(), &tags).unwrap();
            for chunk in &chunks {
                assert!(query.matching_events(chunk).unwrap() == expected, "{seed}: {query}");
            }
            let field = generator::paths()[rng.usize(..16)].join(".");
            let cut =
                head.cut_for(0, &query, Some(&field)).unwrap().filter(|_| query.passes(&filter));
            let Some(excerpt) = cut.and_then(|cut| head.excerpt_of(0, &cut, &block).unwrap())
            else {
                assert!(expected.0.is_empty(), "{seed}: {query}");
                ruled_out += 1;
                continue;
            };
            let tables = [
                Table::open(&Chunk::parse_excerpt(&excerpt).unwrap()),
                Table::of_lines(json.as_bytes()),
            ];
            let [in_block, in_json] = tables.map(|table| {
                let mut table = table.unwrap();
                let hits = query.matching(&mut table, &whole).unwrap();
                let mut values = count_values(&field, &mut table, &whole, &hits).unwrap();
                values.sort();
                (hits, values)
            });
            assert!(in_block == in_json, "{seed}: {query}, {field}");
            with_hits += usize::from(!expected.0.is_empty());
        }
    }
    assert!(with_hits > 500 && ruled_out > 500, "{with_hits} and {ruled_out}");
}

#[test]
fn a_field_that_some_events_lack_is_text_in_just_those() {
    let query: Query = "db:5432".parse().unwrap();
    for with_field in [2000, 1000] {
        let event = |n: u64| {
            let (log, n, has_it) = (text("to db:5432"), packed(Token::Uint(n)), n < with_field);
            map([("log", log), (if has_it { "db" } else { "n" }, n)])
        };
        let (head, _, block) = block_of(&Vec::from_iter((0..2000).map(event)));
        let Some(cut) = head.cut_for(0, &query, None).unwrap() else {
            assert_eq!(with_field, 2000);
            continue;
        };
        let excerpt = head.excerpt_of(0, &cut, &block).unwrap().unwrap();
        let mut table = Table::open(&Chunk::parse_excerpt(&excerpt).unwrap()).unwrap();
        assert!(with_field < 2000, "the field's range has not ruled out the row group");
        assert_eq!(
            query.matching(&mut table, &[]).unwrap(),
            Vec::from_iter((0..2000).map(|n| n >= with_field))
        );
    }
}

#[test]
fn a_word_filter_rules_out_nearly_all_absent_words_though_a_counter_has_no_room_in_it() {
    let mut rng = Rng::with_seed(2);
    let event = |n: u64| {
        let host = text(format!("10.{}.{}.7", rng.u8(..40), rng.u8(..40)));
        map([
            ("n", packed(Token::Uint(n))),
            ("host", host),
            ("text", text(format!("name{} 東京", rng.u32(..2000)))),
        ])
    };
    let events = Vec::from_iter((0..100_000).map(event));
    let (head, filter, block) = block_of(&events);
    assert!(head.word_filter_bytes as usize <= block.len() * 27 / 100);
    let passes = |query: String| query.parse::<Query>().unwrap().passes(&filter);
    assert!((0..2000).all(|n| passes(format!("NAME{n} {}", 50 * n))));
    assert!((2000..12_000).filter(|n| passes(format!("name{n}"))).count() < 20);
    assert!(passes("東京".into()) && !passes("京東".into()));
}

#[test]
fn a_word_filter_knows_an_address_from_others_of_the_same_numbers() {
    let (_, filter, _) =
        block_of(&[map([("from", text("10.0.3.7:80")), ("to", text("10.3.0.1"))])]);
    let passes = |query: &str| query.parse::<Query>().unwrap().passes(&filter);
    assert!(passes("10.0.3.7") && passes("10.3.0.1*") && !passes("10.3.0.7"));
}
