//! Seeded programs from all of the grammar and every builtin, and inputs for them.

use fastrand::Rng;

use super::pick;
use crate::jq::builtins;

/// These have templates of their own: most might never end, and two are more exact than jq's.
const SPECIAL: [&str; 9] =
    ["cbrt", "exp10", "combinations", "now", "range", "recurse", "repeat", "until", "while"];

// In a template, `§` and a letter stand for one of the templates of that letter.
#[rustfmt::skip]
const ANY: &[&str] = &[
    "§N", "§S", "§A", "§O", "§P", "§B", "§B", "§B", "§B", "§B", "§B", "§B", "§B",
    "§E | §E", "§E, §E", "§E // §E", "§E and §E", "§E or §E", "§E §c §E", "§E §m §E", "§E?", "-§E",
    "§N §m §N §m §N", "§E §m §E §c §E", "§E // §E §m §E", "§P §a §E // §E", "§E // §P §a §E",
    "§E or §E and §E", "§E, §E | §E", "§N, §N as $x | $x §m §N", "§N §m §N as $x | [$x]",
    "§P §a §E", "§P §a §N", "§P |= §E", "§P |= empty", "(§P, §P) §a §E", "path(§P)", "[path(§E)?]",
    "del(§P)", "del(§P, §P)", "[paths(§E)]", "pick(§P)", "getpath(§K)", "setpath(§K; §E)",
    "delpaths([§K, §K])", "(§E)[§E]", "(§E)[§E]?", "§A[§N]", "§A[§N:§N]", "§S[§N:]", "§S[:§N]",
    "(§E)[§E:§E]?", "(§E)[]", "(§E)[]?", "(§E).n?", "[§E]", "[§E, §E]", "{(§S): (§E), b: (§E)}",
    "{(§E): 1}", "{n, \"s\", a: .a | §E, if: 1}", "\"x\\(§E)y\\(§E)\"", "§f \"a \\(§E)\"",
    "if §E then §E else §E end", "if §E then §E elif §E then §E else §E end", "if §E then §E end",
    "try (§E) catch .", "try error(§E) catch .", "try (§E)", "(try (§E) catch \"caught\") | §E",
    "§E as $x | §E | [$x, .]", "§E as [$x, $y] | [$x, $y]", "§A as [$x, [$y]] | {$x, $y}",
    "§E as {n: $x, $s} | [$x, $s]", ". as {(§S): $x, $o: {$n}} | [$x, $n, $o]",
    "reduce (§E) as $x (§E; §E)", "reduce §A[] as $x (§N; . + $x)", "reduce §A[] as $x ([]; . + [$x], §E)",
    "reduce §A[] as $x (0; if $x > 1 then . + $x else empty end)", "reduce §A[] as [$x, $y] (0; [., $x, $y])",
    "reduce .r[] as {$s, $n} ({}; .[$s] += $n)", "[foreach (§E) as $x (§E; §E; [$x, .])]",
    "[foreach §A[] as $x (0; . + 1, empty, §N; [., $x], §E)]", "[foreach .r[] as {$n} (0; . + $n)]",
    "label $out | §E, break $out, §E", "[label $out | §A[] | if §E then ., break $out else . end]",
    "[label $out | (§E, break $out)?, §E]", "def f: §E; f | f", "def f(g): [g, (§E | g)]; f(§E)",
    "def f($x; $y): [$x, $y, x]; f(§E; §E)", "def f(g): §E as $x | g; §E as $x | f($x)",
    "def f: if type == \"array\" then .[] | f else §E end; §A | f", "def length: §E; map(length)?",
    "§A | §k(§E)", ".r | §k(.n)", ".r | §k(.s, .n)", "§O | with_entries(.value |= §E)", "§E | walk(§E)",
    "[limit(§N; §E)]", "first(§E)", "[nth(§N; §E)]", "[skip(§N; §E)]", "[range(§i)]", "[range(§i; §i)]",
    "[range(§i; §i; §i)]", "[limit(5; repeat(§i, (§E)))]", "[§i | while(. < 9; . + 2, . + 7)]",
    "§i | until(. > 9; . + 3, . + 8)", "[§i | recurse(. + 2; . < 9)]", "[recurse(.o? // empty)]", "[..]",
    "[[§A[:3], §A[:3]] | combinations]", "[§A[:3] | combinations(2)]", "fromstream(§E | tostream)",
    "[1 | truncate_stream([[0], 1], [[1, 0], 2], [[1, 0]], [[1]])]", "§A | indices(§E)", "§S | indices(§S)",
    "§S | §r(§R)", "§S | [§r(§R; §F)]", "§S | §r([§R, §F])", "§S | §s(§R; §S)", "§S | §s(§R; \"<\\(.x)>\"; §F)",
    "§t | [§r(§Z; §F)]", "§t | §s(§Z; \"-\"; §F)", "§S | split(§R; §F)", "§J | fromjson", "§J | tonumber",
    "§J | try fromjson catch .", "§T | gmtime", "§T | todate", "§T | gmtime | mktime", "§T | gmtime | todate",
    "§T | strftime(§D)", "§T | todate | fromdate", "§D as $f | §T | strftime($f) | strptime($f) | ., mktime",
    "§T | strftime(§D) | strptime(§D)", "§N | cbrt, exp10 | . * 1e5 | round", "§S | §f", "§A | §f", "§S | @base64 | @base64d", "§S | @uri | @urid",
];

#[rustfmt::skip]
const TEMPLATES: &[(char, &[&str])] = &[
    ('E', ANY),
    ('N', &["§N §m §N", "-§n", "§n", "§n, §n", "§A | length", "§N | floor", "§N | sqrt", "nan", "infinite"]),
    ('S', &["§S + §S", "§S | ascii_downcase", "§E | tojson", "§E | tostring", "§S, §S", "§S | ltrimstr(§S)"]),
    ('A', &["§A + §A", "§A - §A", "§A | map(§E)", "[§E]", "§S | split(§S)", "§O | to_entries", "§S | explode"]),
    ('O', &["§O + §O", "§O * §O", "{a: (§E)}", "§O | map_values(§E)"]),
    ('P', &["§P | §P", "§P, §P", "§P | select(§E)", "§P // §P", "first(§P)", "if §E then §P else §P end",
        "getpath(§K)", ".a[§N]", ".a[§N:§N]", "§P?", ".. | numbers", "limit(2; §P)", "§E as $x | §P"]),
];

/// What the letters stand for once a program is deep enough, and those that are never nested.
#[rustfmt::skip]
const LEAVES: &[(char, &[&str])] = &[
    ('E', &["§N", "§N", "§S", "§S", "§A", "§O", "§P", "§P", ".", ".", "null", "true", "false", "empty", "error"]),
    ('N', &["§n"]),
    ('n', &[".n", ".m", "§i", "§i", "§i", "§i", "§i"]),
    ('i', &["0", "1", "2", "3", "7", "-1", "-2", "0.5", "2.5", "-1.5"]),
    ('S', &[".s", ".t", ".s", "§t", "\"é😀ß\"", "\"n\"", "\"a\"", "\"\"", "\",\""]),
    ('t', &["\"a,b, c\"", "\"Ab ab\\nAB\\n\"", "\"<b>x</b> & 'y'\"", "\"x1 22\\t\\\"q\\\"\"", "\"aaa\"", "\"\""]),
    ('A', &[".a", ".a", ".r", "[]", "[3,1,2]", "[[1,2],[3]]", "[\"b\",\"a\",\"b\"]", "[null,true,0.5,\"a\",[],{}]"]),
    ('O', &[".o", ".o", ".", "{}", "{b:1,a:{c:2}}", "{key:\"k\",value:1}"]),
    ('P', &[".n", ".s", ".a", ".o", ".z", ".a[0]", ".a[-1]", ".a[1:]", ".a[]", ".o.n", ".o[]?", ".r[].n",
        ".r[1]", ".x.y", ".x[1]", ".[]?", ".[0]?", ".\"t\"", ".o.o?"]),
    ('K', &["[]", "[\"n\"]", "[\"a\",0]", "[\"a\",-1]", "[\"a\",5]", "[\"o\",\"n\"]", "[\"r\",1,\"s\"]", "[§E]",
        "[\"x\",\"y\"]", "[\"a\",{start:1,end:null}]", "[0]"]),
    ('m', &["+", "-", "*", "/", "%"]),
    ('c', &["==", "!=", "<", "<=", ">", ">="]),
    ('a', &["=", "=", "|=", "+=", "-=", "*=", "/=", "%=", "//="]),
    ('k', &["map", "sort_by", "group_by", "unique_by", "min_by", "max_by", "any", "all", "INDEX", "map_values"]),
    ('f', &["@text", "@json", "@html", "@uri", "@csv", "@tsv", "@sh", "@base64", "@base64d"]),
    ('r', &["test", "match", "capture", "scan", "splits"]),
    ('s', &["sub", "gsub"]),
    ('F', &["\"g\"", "\"i\"", "\"gi\"", "\"x\"", "\"s\"", "\"m\"", "\"p\"", "\"l\"", "\"n\"", "\"gn\"", "null", "\"\"", "\"z\""]),
    ('R', &["\"a\"", "\"a.\"", "\"^a|b$\"", "\"(?<x>[a-z]+)\"", "\"(?<x>a)|(b)\"", "\"(a)(z)?\"", "\"\\\\s+\"",
        "\"\\\\w+\"", "\"\\\\d\"", "\"\\\\p{L}\"", "\"[[:upper:]]\"", "\"\\\\<[^>]*\\\\>\"", "\"(.)\\\\1\"",
        "\"a(?=b)\"", "\"(?<!a)b\"", "\"\\\\bab\\\\b\"", "\"b.A\"", "\"a b # c\"", "\"É|SS\"", "\"AB$\"", "\"(\"",
        "\"\\\\h\"", "\"(?i)ab\"", "\",\\\\s*\"", "\"a+?\"", "\"\\\\A.\"", "\".\\\\z\"", "\"a{2}\""]),
    // These can match nothing, which jq mishandles in the middle of a character.
    ('Z', &["\"\"", "\"a*\"", "\"^\"", "\"$\"", "\"\\\\b\"", "\"(?<x>b)?\"", "\"\\\\s*\"", "\"(?=a)\"", "\"()\""]),
    ('J', &["\"1\"", "\" 12 \"", "\"1.\"", "\".5\"", "\"+3\"", "\"0x10\"", "\"1 2\"", "\"404 not found\"", "\"nan\"",
        "\"[1,]\"", "\"{\\\"a\\\":[1,{\\\"b\\\":null}]}\"", "\"{a:1}\"", "\"tru\"", "\"\\\"\\\\u00e9\\\\ud83d\\\\ude00\\\"\"",
        "\"2024-01-01 12:00\"", "\"007\"", "§S", "((§E | tojson)[:§n] + (§E | tojson)[§n:])"]),
    ('T', &["1700000000", "0", "951782400", "1709210096", "-86401", "1700000000123", "4102444799", "1.5", ".n", "-3"]),
    ('D', &["\"%Y-%m-%dT%H:%M:%SZ\"", "\"%d/%b/%Y:%T %z\"", "\"%A, %B %e, %Y\"", "\"%c\"", "\"%D %r\"", "\"%F\"",
        "\"%H:%M\"", "\"%Y%m%d%H%M%S\"", "\"%s\"", "\"%y %j\"", "\"%b %-d %l:%M %p\"", "\"%Y-%m\"", "\"%a %k%%\""]),
];

#[rustfmt::skip]
pub(super) const INPUTS: &[&str] = &[
    r#"{"n":2,"m":-3,"s":"ab","t":"a,b","a":[1,2,3,4],"o":{"n":1,"s":"x","o":{"n":5}},"z":null,"r":[{"n":2,"s":"b"},{"n":1,"s":"a"},{"n":2,"s":"a"}]}"#,
    r#"{"r":[{"s":"é"},{"n":0.5,"s":"é"}],"s":"Éa\u00a0b\n","t":"YWI","a":[[1,[2]],"a",null,{"n":1}],"o":{},"n":0,"m":1.5}"#,
    r#"{"n":"1","m":null,"s":7,"t":"","a":[],"o":[0],"z":false,"r":[]}"#,
    "[[2,1],3,\"a\"]",
    "null",
];

pub(super) fn generate(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let template = pick(rng, ANY);
    expand(rng, template, seed as u32 % 3)
}

fn expand(rng: &mut Rng, template: &str, depth: u32) -> String {
    let mut pieces = template.split('§');
    let mut program = String::from(pieces.next().unwrap());
    for piece in pieces {
        let (letter, rest) = (piece.chars().next().unwrap(), &piece[1..]);
        let of = |table: &[(char, &'static [&'static str])]| {
            table.iter().find(|it| it.0 == letter).map(|it| it.1)
        };
        program += &match (letter, of(TEMPLATES)) {
            ('B', _) => {
                let call = builtin_call(rng);
                format!("({})", expand(rng, &call, depth))
            }
            (_, Some(templates)) if depth > 0 && rng.bool() => {
                let template = pick(rng, templates);
                let inner = expand(rng, template, depth - 1);
                // Some go without brackets, which tries the precedence of each pair of operators.
                if rng.u32(..4) == 0 { format!(" {inner} ") } else { format!("({inner})") }
            }
            _ => {
                let leaf = pick(rng, of(LEAVES).unwrap());
                expand(rng, leaf, 0)
            }
        };
        program += rest;
    }
    program
}

fn builtin_call(rng: &mut Rng) -> String {
    let callable = Vec::from_iter(builtins::all().filter(|(name, _)| !SPECIAL.contains(name)));
    let (name, arity) = pick(rng, &callable);
    // One kind for all, since most builtins want their input and their arguments alike.
    let kind = pick(rng, &["§N", "§S", "§A", "§O", "§E"]);
    let arguments = Vec::from_iter((0..arity).map(|_| pick(rng, &[kind, kind, "§E"])));
    match arity {
        0 => format!("{kind} | {name}"),
        _ => format!("{kind} | {name}({})", arguments.join("; ")),
    }
}
