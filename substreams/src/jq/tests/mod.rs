mod equivalence;
mod programs;
mod real_jq;

use epochring_blob::msgpack::{self, Token};
use epochring_blob::{Chunk, Codec, Packer};
use fastrand::Rng;

use super::*;

fn tags() -> Tags {
    Tags { epoch: 1_700_000_000, dc: "eu".into(), kind: "click".into(), subtype: String::new() }
}

/// Runs a program on one event `{"v": value}` for each value.
fn run_on(values: &[Token<'_>], per: Per, code: &str) -> Lines {
    let mut bytes = Vec::new();
    for token in values.iter().flat_map(|&value| [Token::Map(1), Token::Str(b"v"), value]) {
        msgpack::write(&mut bytes, token);
    }
    let packed = Packer::new(Codec::Zstd).unwrap().pack(&tags(), 0, &bytes, values.len() as u32);
    let chunk = packed.unwrap().chunks.remove(0).bytes;
    run_chunk(&compile(code, per).unwrap(), &chunk).unwrap()
}

fn run_chunk(program: &Program, chunk: &[u8]) -> Result<Lines, Shed> {
    run_source(program, Source::of_chunk(&Chunk::parse(chunk).unwrap()).unwrap())
}

fn run_source(program: &Program, mut source: Source<'_>) -> Result<Lines, Shed> {
    let loaded = program.load(&mut source).unwrap();
    program.run(&tags(), &mut source, &loaded, &Limits::DEFAULT)
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn check(code: &str) -> Result<(), String> {
    super::check(code, Per::Event).map(drop)
}

fn text(lines: &Lines) -> String {
    String::from_utf8(lines.text.clone()).unwrap().trim_end().replace('\n', " ")
}

#[test]
fn an_error_costs_only_the_rest_of_its_own_event() {
    let lines =
        run_on(&[Token::Uint(1), Token::Str(b"x"), Token::Uint(3)], Per::Event, ".v, .v + 1");
    assert_eq!((text(&lines).as_str(), lines.values, lines.errors), (r#"1 2 "x" 3 4"#, 5, 1));
    let sample = lines.error_sample.unwrap();
    assert!(sample.message.contains(r#"string ("x") and number (1) cannot be added"#));
    assert_eq!(sample.event.unwrap(), r#"{"v":"x"}"#);
}

#[test]
fn a_chunk_program_sees_the_array_and_the_tags() {
    let code = "[map(.v), $epoch, $dc, $type, $subtype]";
    let lines = run_on(&[Token::Uint(1), Token::Nil], Per::Chunk, code);
    assert_eq!(text(&lines), r#"[[1,null],1700000000,"eu","click",""]"#);
}

#[test]
fn programs_see_the_json_form_and_lose_no_digits() {
    let values = [
        Token::Uint(u64::MAX),
        Token::Ext(msgpack::EXT_DIGITS, b"1e400"),
        Token::Ext(msgpack::EXT_TIMESTAMP, b"\x65\x53\xf1\x00"),
        Token::Bin(b"\xff"),
        Token::Str(b"cut \xed\xa0\xbd"),
    ];
    let expected =
        r#"18446744073709551615 1e400 "2023-11-14T22:13:20Z" {"$binary":"/w=="} "cut �""#;
    assert_eq!(text(&run_on(&values, Per::Event, ".v")), expected);
}

/// Each expected text is what jq 1.6 prints.
#[test]
fn it_prints_what_jq_prints() {
    for (code, expected) in [
        (
            "4/2, 0.1+0.2, 1.50, 1e-5, 1e17, 1.25e16, nan",
            "2 0.30000000000000004 1.5 1e-05 1e+17 12500000000000000 null",
        ),
        ("4/2 | tostring, ([.] | tojson)", r#""2" "[2]""#),
        ("{a:1,b:2,c:3} | del(.a), del(.x.y)", r#"{"b":2,"c":3} {"a":1,"b":2,"c":3}"#),
        ("[0,1,2,3] | del(.[0,2]), del(.[1:3]), del(.[-1])", "[1,3] [0,3] [0,1,2]"),
        (
            r#"[1,null,"a\"b\t"] | join("-"), @csv, @tsv"#,
            r#""1--a\"b\t" "1,,\"a\"\"b\t\"" "1\t\ta\"b\\t""#,
        ),
        (
            r#"1 | ltrimstr("a"), IN(1,2), ([{name:"k",value:false}] | from_entries)"#,
            r#"1 true {"k":false}"#,
        ),
        (r#"(.geo.city // "none"), (.geo.city? == "x")"#, r#""none" false"#),
        (r#""a1a" | [scan("(z)?(a)")], [scan("a.?")]"#, r#"[[null,"a"],[null,"a"]] ["a1","a"]"#),
        (
            r#""a" | capture("(?<x>z)?(?<y>a)"), test("A"; "i"), test("A"; null)"#,
            r#"{"x":null,"y":"a"} true false"#,
        ),
        (r#""éaéb" | [match("é(z)?(.)"; "g").captures[] | .offset]"#, "[-1,1,-1,3]"),
        (r#"("", "1 2", "3") | try tonumber catch "no""#, r#""no" "no" 3"#),
        ("null | reverse", "[]"),
        (r#"{a:1} | .geo.city = "x""#, r#"{"a":1,"geo":{"city":"x"}}"#),
        ("{} | .a[2].b += 1, .n.m //= 2", r#"{"a":[null,null,{"b":1}]} {"n":{"m":2}}"#),
        ("def at: .a.b; null | at |= 1, setpath([0,0]; 2)", r#"{"a":{"b":1}} [[2]]"#),
        ("{a:1,b:2,c:3} | .a |= empty, .x.y |= empty", r#"{"b":2,"c":3} {"a":1,"b":2,"c":3}"#),
        ("[1,2,3] | (.[] | select(. > 1)) *= 2, .[1:] = [0]", "[1,4,6] [1,0]"),
        ("{a:1} | .a = (2,3), .b = .a", r#"{"a":2} {"a":3} {"a":1,"b":1}"#),
        (r#"[7,8,9,6] | .[length / 2], "\(4 / 2) \(1.0)", 5.5 % 2, -7 % 2"#, r#"9 "2 1" 1 -1"#),
        (
            r#"0 as $z | (try (1 / $z) catch 5), (try (1 % $z) catch 6), "a,b" / ",""#,
            r#"5 6 ["a","b"]"#,
        ),
    ] {
        assert_eq!(text(&run_on(&[Token::Nil], Per::Event, code)), expected, "{code}");
    }
}

/// Each expected text is what both jq 1.6 and 1.8 print.
#[test]
fn operators_loops_and_regular_expressions_are_jqs() {
    for (code, expected) in [
        ("7200000 / 1000 % 7, 3 * 5 % 4, 9 - 7 % 4, 12 / 2 * 3", "4 3 6 18"),
        ("[(1,2) - (10,20)], [(0,1) < (1,0)]", "[-9,-8,-19,-18] [true,false,false,false]"),
        ("{} | (.x += null // 5), (1 // .b = 2)", r#"{"x":null} 1"#),
        (r#"("500 Oops", "1,2", "true story", "[1]") | [fromjson?]"#, "[] [] [] [[1]]"),
        (
            "reduce (1,2,3) as $n (0; select($n != 2) | . + $n), reduce (1,2) as $n (0; . + $n, . * 10)",
            "3 0",
        ),
        ("[foreach (1,2,3) as $n (0; select($n != 2) | . + $n)]", "[1,3]"),
        ("[0,1,2,3,4] | del(.[-1,0,-2]), del(.[1], .[:2], .[3:4])", "[1,2] [2,4]"),
        (
            "{a:[1,[2]],b:3} | flatten, ([[1,[2]]] | flatten(0), flatten(1))",
            "[1,2,3] [[1,[2]]] [1,[2]]",
        ),
        (
            r#""a\nb\n" | test("b$"), test("^b"), test("a.b"; "m"), test("a.b"; "s")"#,
            "true false true false",
        ),
        (
            r#""É٣ß" | test("é"; "i"), test("\\d"), test("^\\w+$"), test("(?<=É).ß")"#,
            "true true true true",
        ),
        (r#""ab" | gsub("(?:(?<x>b)|(?<y>a))+"; "\(.y)\(.x)")"#, r#""ab""#),
        (r#""ba" | gsub("(?:(?<x>a)|(?<y>b))+"; "\(.x)\(.y)")"#, r#""ab""#),
        (
            r#"try ({} | .[0]) catch "no", (null | .[1:]), try (null | contains("a")) catch "no""#,
            r#""no" null "no""#,
        ),
        (r#"[1,2,3] | .[1.0], .[0.5:1.5], "ab" * 2.0"#, r#"2 [1,2] "abab""#),
        (r#""04/Mar/2026 9:05" | strptime("%d/%b/%Y %H:%M") | mktime"#, "1772615100"),
    ] {
        assert_eq!(text(&run_on(&[Token::Nil], Per::Event, code)), expected, "{code}");
    }
}

/// A case for each row of the table in `docs/reference/engines.md`.
#[test]
fn it_differs_from_jq_as_the_manual_says() {
    for (code, expected) in [
        (
            "9007199254740993 + 2, 18446744073709551614 + 1, 1700000000123456000 / 1000",
            "9007199254740995 18446744073709551615 1700000000123456",
        ),
        (
            "9007199254740993 == 9007199254740992, 18446744073709551615 * 10",
            "false 184467440737095500000",
        ),
        (
            "1700000000.25 | todate, (todate | fromdate), (gmtime | mktime)",
            r#""2023-11-14T22:13:20.25Z" 1700000000.25 1700000000.25"#,
        ),
        (r#""2023-11-14T23:13:20+01:00" | fromdate"#, "1700000000"),
        ("-1.5 | gmtime | mktime", "-1.5"),
        ("[{key: 404, value: 1}] | from_entries", r#"{"404":1}"#),
        (r#""aé" | gsub(""; "-")"#, r#""-a-é-""#),
        ("(3 | exp10), (-2 | cbrt)", "1000 -1.2599210498948732"),
        (
            r#"1.50, (null | ltrimstr("a")), (" 1" | tonumber), ({a: 1} | paths(. + 1)), -0"#,
            r#"1.5 null 1 ["a"] -0"#,
        ),
    ] {
        assert_eq!(text(&run_on(&[Token::Nil], Per::Event, code)), expected, "{code}");
    }
}

#[test]
fn loops_take_no_stack_and_change_their_state_in_place() {
    // Each would overflow a test's stack, or take minutes, otherwise.
    for code in [
        "0 | until(. == 200000; . + 1)",
        "def count: if . < 200000 then . + 1 | count end; 0 | count",
        "last(range(200001))",
        r#"reduce range(200000) as $n ({}; .["\($n)"] += 1) | length"#,
        "reduce range(200000) as $n ([]; . + [$n]) | length",
        "reduce (range(200000) | [.]) as [$n] ({}; .all += [$n]) | .all | length",
    ] {
        assert_eq!(text(&run_on(&[Token::Nil], Per::Event, code)), "200000", "{code}");
    }
}

#[test]
fn what_is_not_json_is_an_error_and_not_a_line() {
    let lines = run_on(&[Token::Uint(1)], Per::Event, "{(.v): 2}");
    assert_eq!((lines.text.len(), lines.errors), (0, 1));
}

#[test]
fn nothing_reaches_outside() {
    for code in ["env", "$ENV", "halt", "input", "debug", "0 | localtime"] {
        assert!(check(code).unwrap_err().contains("is not available"), "{code}");
    }
    for code in [r#"import "a" as a; ."#, r#"import "a" as $a; $a"#, r#"include "a"; ."#] {
        assert!(check(code).unwrap_err().contains("cannot import"), "{code}");
    }
}

#[test]
fn a_mistake_is_marked_where_it_stands() {
    let error = check("select(.e)\n| {a: nope(1)}").unwrap_err();
    let marked = "line 2, column 7: nope/1 is not defined\n  | {a: nope(1)}\n        ^";
    assert!(error.ends_with(marked), "{error}");
    assert!(check("select(.a >").unwrap_err().contains("line 1, column 12: expected"));
    assert!(check("1 < .a < 3").unwrap_err().contains("column 8: `<` cannot be chained"));
    assert!(check(". as [$a] ?// $a | 1").unwrap_err().contains("`?//` is not supported"));
}

#[test]
fn the_deepest_program_does_not_overflow_the_check() {
    assert_eq!(check(&format!("{}{}", "[".repeat(8192), "]".repeat(8192))), Ok(()));
    assert_eq!(check(&format!("{}1", "-".repeat(16_383))), Ok(()));
}

#[test]
fn a_plan_names_the_engine_and_the_fields() {
    for (per, code, compiled, fields) in [
        (Per::Event, "select(.status >= 400) | {path, status}", true, Some(".status .path")),
        (
            Per::Event,
            r#"select(.a.b != null and (.["x y"] | test("^a|b"))) | 1"#,
            true,
            Some(r#".a.b ."x y""#),
        ),
        (Per::Event, r#"select(has("a")) | .b // "\(.c * 2)""#, true, Some(".a .b .c")),
        (Per::Event, "select(.a)", true, None),
        (Per::Event, "del(.a)", false, None),
        (Per::Event, r#".a as $a | .b | split("/") | [$a.c]"#, false, Some(".a.c .b")),
        (Per::Event, "def f: .a; f", false, None),
        (Per::Chunk, "length", true, Some("")),
        (Per::Chunk, "map(.n) | add", true, Some(".n")),
        (
            Per::Chunk,
            "group_by(.a) | map({key: .[0].a, value: length}) | from_entries",
            true,
            Some(".a"),
        ),
        (Per::Chunk, "reduce .[] as $e ({}; .[$e.a | tostring] += $e.n)", true, Some(".a .n")),
        (Per::Chunk, "sort_by(.ms) | .[-3:] | map(.path)", false, Some(".ms .path")),
    ] {
        let plan = super::check(code, per).unwrap();
        let found = plan.fields.map(|fields| fields.join(" "));
        assert_eq!((plan.compiled, found.as_deref()), (compiled, fields), "{code}");
    }
}
