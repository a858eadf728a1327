//! Generated programs on generated events give the same values, errors and samples, whether they
//! run compiled, interpreted on the fields that they reach, or interpreted on whole events.

use epochring_blob::msgpack::{self, EXT_DIGITS, EXT_TIMESTAMP, Token};
use epochring_blob::{Chunk, Codec, Layout, Packer};

use super::*;

const EVENTS: u32 = 40;
const KEYS: [&str; 5] = ["a", "b", "n", "s", "1"];
const TEXTS: [&str; 9] = ["", "a", "b", "ab", "Ab.", "ba\n", "é\"a", "key", "1"];

const ORDINARY: [Token<'static>; 13] = [
    Token::Nil,
    Token::Bool(true),
    Token::Bool(false),
    Token::Uint(0),
    Token::Uint(1),
    Token::Uint(7),
    Token::Int(-3),
    Token::Float(1.0),
    Token::Float(-0.0),
    Token::Float(2.5),
    Token::Float(-0.5),
    Token::Float(1e-7),
    Token::Uint(1000),
];

const ODD: [Token<'static>; 12] = [
    Token::Uint(u64::MAX),
    Token::Uint(i64::MAX as u64),
    Token::Int(i64::MIN),
    Token::Uint((1 << 53) + 1),
    Token::Float(9007199254740992.0),
    Token::Float(1e308),
    Token::Float(f64::NAN),
    Token::Bin(b"a"),
    Token::Str(b"\xff"),
    Token::Str(b"a\xed\xa0\xbd"),
    Token::Ext(EXT_DIGITS, b"1e400"),
    Token::Ext(EXT_TIMESTAMP, b"\x65\x53\xf1\x00"),
];

/// In these, `E` stands for any expression, `P` for a path, and `T` for a text.
#[rustfmt::skip]
const COMPILED: &[&str] = &[
    "E | E", "P | E", "P | E", "E, E", "select(E)", "select(E) | E", "E // E", "E and E", "E or E",
    "E | not", "E == E", "E != E", "E < E", "E <= E", "E > E", "E >= E", "P == null", "P > 1",
    "E + E", "P + P", ".n + E", ".s + E", "E - E", "E * 3", "0.5 * E", "(.n - 0) * (P - 0)", "E / E", "E % E", ".n / P", ".n % P",
    "-E", "[E]", "[E, E]", "{a: E}", "{a, b: E, a: E}", "{(E): E}", "{T, $dc}", "{key: E, value: E}",
    "[{key: E, value: E}, {name: E}] | from_entries", "E | has(T)", "E | startswith(T)",
    ".s | endswith(E)", "E | contains(E)", ".s | contains(T)", "E | ltrimstr(T)", "E | rtrimstr(E)",
    "P | test(\"a\")", ".s | test(\"^a|B\\\\.$|É\"; \"i\")", ".s | test(\"^$|a$\")",
    ".s | test(\"[ab]{2}\")", ".s | test(\"a$\"; \"m\")", "E | length", "E | type", "E | tostring",
    "E | ascii_downcase", ".s | ascii_upcase", "E | floor", ".n | round", ".n | ceil", "E | add",
    "[E, E, E] | add", "E | map(E)", "[E, E, E] | group_by(E)", "E | first", "E | last", "E[]", "E[]?",
    "E[0]", "E[-1]?", "E[1:]", "E[:-1]", "E[-2:1]", "E.a?", "E?", "if E then E else E end",
    "if E then E elif E then E end", "E as $v | [E, $v]", "E as $v | $v.a", "\"x\\(E)\\n\\(E)\"",
    "E | IN(1, \"a\", null)", "select(E) | {a: E, b: E}", "P | select(E) | {a, n: E}",
];

#[rustfmt::skip]
const INTERPRETED: &[&str] = &[
    "try E catch .", "E | keys", "E | tojson", "E | to_entries", "E | del(P)", "P = E", "P |= E",
    "E[E]", "[E, E] | sort_by(E)", "[E, E] | max_by(E)", "[E, E] | unique_by(E)", "first(E)",
    "limit(1; E)", "any(E; E)", "all(E; E)", "E | error", "[E | ..]", "E as {a: $v} | [$v, E]",
    ". as $v | def length: tojson; [$v] | length", "E as $v | E | has($v)", "[E] | .[E:]",
    "reduce E as $v (E; [., $v.a])", "foreach E as $v (0; E; $v.b)", "label $out | E, break $out",
    "[E] | try .a catch .", "@base64 \"\\(E)\"", "path(P)", "E | getpath([\"a\"])",
];

#[rustfmt::skip]
const PER_CHUNK: &[&str] = &[
    "E", "length", "map(E)", "map(E?)", "map(E?) | add", "map(select(E?)) | length", ".[] | E?",
    "group_by(P?) | map(length)", "group_by(.s) | map({(.[0].s | tostring): length}) | add",
    "group_by(.n, .s) | map([.[0].n, (map(E?) | length)])", "group_by(E) | map(.[0] | E?)",
    "reduce .[] as $v ({}; .[$v.s | tostring] += 1)", "reduce .[] as $v ({}; .[\"\\($v.n)\"] += $v.n)",
    ".[2:5] | map(E)", ".[3] | E", "sort_by(.n) | .[0] | E",
];

fn expand(rng: &mut Rng, template: &str, depth: u32, is_mixed: bool) -> String {
    let piece = |letter: char| match letter {
        'T' => serde_json::Value::from(pick(rng, &TEXTS)).to_string(),
        'P' => (0..rng.usize(1..4).min(rng.usize(1..4)))
            .map(|_| format!(".{:?}", pick(rng, &KEYS)))
            .collect(),
        'E' => {
            let leaves =
                ["P", "P", "P", ".n", ".s", ".", "T", "1", "0", "-2", "2.5", "null", "true"];
            let template = match rng.u32(..8) {
                0 if depth == 0 => {
                    pick(rng, &["empty", "[]", "{}", "$epoch", "$type", "1.0", "1e17"])
                }
                _ if depth == 0 => pick(rng, &leaves),
                0..3 => pick(rng, &leaves),
                3..5 if is_mixed => pick(rng, INTERPRETED),
                _ => pick(rng, COMPILED),
            };
            format!("({})", expand(rng, template, depth.saturating_sub(1), is_mixed))
        }
        other => other.into(),
    };
    template.chars().map(piece).collect()
}

fn value(rng: &mut Rng, key: &str, depth: u32, is_tame: bool, out: &mut Vec<u8>) {
    let kind = match (key, rng.u32(..12)) {
        ("n", roll) if is_tame || roll > 1 => {
            return msgpack::write(out, pick(rng, &ORDINARY[3..]));
        }
        ("s", roll) if is_tame || roll > 1 => 0,
        (_, roll) => roll,
    };
    match kind {
        0..2 => msgpack::write(out, Token::Str(pick(rng, &TEXTS).as_bytes())),
        2 if !is_tame => msgpack::write(out, pick(rng, &ODD)),
        3..5 if depth < 3 => {
            let count = rng.u32(..4);
            msgpack::write(out, Token::Array(count));
            (0..count).for_each(|_| value(rng, "", depth + 1, is_tame, out));
        }
        5..9 if depth < 3 => map(rng, depth + 1, is_tame, out),
        _ => msgpack::write(out, pick(rng, &ORDINARY)),
    }
}

fn map(rng: &mut Rng, depth: u32, is_tame: bool, out: &mut Vec<u8>) {
    let mut keys = Vec::from_iter(KEYS.into_iter().filter(|_| rng.u32(..5) > depth.min(2)));
    rng.shuffle(&mut keys);
    msgpack::write(out, Token::Map(keys.len() as u32));
    for key in keys {
        let is_odd = key == "1" && depth > 1 && !is_tame && rng.bool();
        msgpack::write(out, if is_odd { Token::Uint(1) } else { Token::Str(key.as_bytes()) });
        value(rng, key, depth, is_tame, out);
    }
}

/// The same events as rows and as columns.
fn chunks(rng: &mut Rng) -> [Vec<u8>; 2] {
    let (mut events, is_tame) = (Vec::new(), rng.bool());
    (0..EVENTS).for_each(|_| map(rng, 0, is_tame, &mut events));
    [Layout::Rows, Layout::Columns].map(|layout| {
        let mut packer = Packer::new(Codec::Zstd).unwrap().with_layout(Some(layout));
        let chunk = packer.pack(&tags(), 0, &events, EVENTS).unwrap().chunks.remove(0).bytes;
        assert_eq!(Chunk::parse(&chunk).unwrap().header.layout, layout);
        chunk
    })
}

fn outcome(program: &Program, chunk: &[u8]) -> String {
    match run_chunk(program, chunk) {
        Ok(Lines { text, values, errors, error_sample, .. }) => {
            format!("{}{values} {errors} {error_sample:?}", String::from_utf8(text).unwrap())
        }
        Err(shed) => shed.detail,
    }
}

/// How many events the compiled program settles by itself, once there is a sample of an error.
fn settled(program: &Program, chunk: &[u8]) -> usize {
    let mut source = Source::of_chunk(&Chunk::parse(chunk).unwrap()).unwrap();
    let (Some(expr), Ok(Loaded { view: View::Fields(event), .. })) =
        (&program.columnar, program.load(&mut source))
    else {
        return 0;
    };
    let (tags, mut lines) = (tags(), Lines::new(&Limits::DEFAULT));
    lines.count_error(Default::default);
    let events = EVENTS as usize;
    let rows = (program.per == Per::Event).then_some(0..events);
    let mut runner = columnar::Runner::new(expr, rows, &tags, &event);
    match program.per {
        Per::Event => (0..events).filter(|&at| runner.run(Some(at), &mut lines)).count(),
        Per::Chunk => usize::from(runner.run(None, &mut lines)) * events,
    }
}

/// Returns the shares of the events that were settled compiled, and that the interpreter saw only a part of.
fn compare(per: Per, is_mixed: bool) -> (f64, f64) {
    let programs = std::env::var("EPOCHRING_TEST_PROGRAMS").map_or(1200, |it| it.parse().unwrap());
    let (mut compiled, mut pruned) = (0, 0);
    for seed in 0..programs {
        let rng = &mut Rng::with_seed(seed);
        let template = match per {
            Per::Event => pick(rng, if is_mixed { INTERPRETED } else { COMPILED }),
            Per::Chunk => pick(rng, PER_CHUNK),
        };
        let (code, chunks) = (expand(rng, template, seed as u32 % 3, is_mixed), chunks(rng));
        let mut program = compile(&code, per).unwrap_or_else(|error| panic!("{error}"));
        compiled += settled(&program, &chunks[1]);
        let mut found = Vec::from(chunks.each_ref().map(|chunk| outcome(&program, chunk)));
        program.columnar = None;
        found.extend(chunks.iter().map(|chunk| outcome(&program, chunk)));
        pruned += usize::from(!std::mem::replace(&mut program.reach.0[EVENT].is_whole, true));
        let expected = outcome(&program, &chunks[0]);
        for (way, found) in found.iter().enumerate() {
            assert_eq!(*found, expected, "seed {seed}, way {way}: {code}");
        }
    }
    (compiled as f64 / (programs * u64::from(EVENTS)) as f64, pruned as f64 / programs as f64)
}

#[test]
fn compiled_programs_give_what_the_interpreter_gives_for_each_event() {
    let (compiled, _) = compare(Per::Event, false);
    assert!(compiled > 0.8, "{compiled}");
}

#[test]
fn compiled_programs_give_what_the_interpreter_gives_for_a_chunk() {
    let (compiled, _) = compare(Per::Chunk, false);
    assert!(compiled > 0.6, "{compiled}");
}

#[test]
fn no_program_can_tell_that_it_sees_only_some_fields() {
    for per in [Per::Event, Per::Chunk] {
        let (_, pruned) = compare(per, true);
        assert!(pruned > 0.4, "{pruned}");
    }
}
