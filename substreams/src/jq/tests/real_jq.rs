//! Programs give here what they give in real jq: Debian's 1.6, and 1.8 from conda-forge.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::programs::{INPUTS, generate};
use super::*;

/// Starting jq costs more than running a program in it.
const PROGRAMS_PER_RUN: usize = 50;

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn new_jq() -> PathBuf {
    std::env::var_os("EPOCHRING_TEST_JQ_1_8")
        .map_or(workspace().join("target/jq/bin/jq"), Into::into)
}

/// One line for each input: every value in an array of its own, and then "error" if one ended it.
fn wrapped(program: &str) -> String {
    format!("[try (({program}) | [.]) catch \"error\"]")
}

/// For each program its lines, or None if it does not compile.
type Answer = Option<Vec<String>>;

fn ours(program: &str) -> Answer {
    let program = compile(&wrapped(program), Per::Event).ok()?;
    let lines = run_source(&program, Source::of_lines(INPUTS.join("\n").as_bytes()).unwrap());
    Some(lines.map_or(Vec::new(), |it| {
        String::from_utf8(it.text).unwrap().lines().map(Into::into).collect()
    }))
}

/// jq may also crash or hang, which is no answer either.
fn theirs(jq: &Path, definitions: &str, programs: &[&str]) -> Vec<Answer> {
    let code = Vec::from_iter(programs.iter().map(|program| wrapped(program))).join(",\n");
    let mut command = Command::new("timeout");
    command.arg("5").arg(jq).arg("-c").arg(format!("{definitions}{code}")).env("TZ", "UTC");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    // It reads nothing if the program does not compile.
    _ = child.stdin.take().unwrap().write_all(INPUTS.join("\n").as_bytes());
    let output = child.wait_with_output().unwrap();
    assert_ne!(output.status.code(), Some(127), "{} is missing: see CONTRIBUTING.md", jq.display());
    let lines = Vec::from_iter(String::from_utf8_lossy(&output.stdout).lines().map(String::from));
    match programs.split_at(programs.len() / 2) {
        _ if output.status.success() && lines.len() == INPUTS.len() * programs.len() => {
            let of_program =
                |at| Some(lines.iter().skip(at).step_by(programs.len()).cloned().collect());
            (0..programs.len()).map(of_program).collect()
        }
        ([], _) => vec![None],
        (first, second) => {
            [first, second].into_iter().flat_map(|half| theirs(jq, definitions, half)).collect()
        }
    }
}

/// Without the details of an invalid path and, where the two jqs differ, the sign of a zero.
fn blurred(answer: &Answer, drops_signs: bool) -> Option<String> {
    let details = onig::Regex::new(r#"Invalid path expression (\\.|[^"\\])*"#).unwrap();
    let lines = details.replace_all(&answer.as_ref()?.join("\n"), "");
    Some(if drops_signs { lines.replace("[-0]", "[0]") } else { lines })
}

/// Says which jq it agrees with. Each input may agree with another.
fn verdict(program: &str, ours: &Answer, new: Answer) -> Result<&'static str, String> {
    let ask = |jq: &Path, definitions| theirs(jq, definitions, &[program]).remove(0);
    if *ours == new {
        return Ok(if new.is_some() { "as jq 1.8" } else { "refused, as in jq 1.8" });
    }
    let (old, changed) = (ask(Path::new("jq"), ""), ask(&new_jq(), include_str!("differences.jq")));
    let agrees = |answers: &[&Answer], at| {
        let line = |answer: &Answer| answer.as_ref().map(|lines| lines.get(at).cloned());
        answers.iter().any(|answer| line(answer) == line(ours))
    };
    let differing = |answers: &[&Answer]| (0..INPUTS.len()).find(|&at| !agrees(answers, at));
    match (differing(&[&new, &old]), differing(&[&new, &old, &changed])) {
        (None, _) => Ok("as jq 1.6"),
        (_, None) => Ok("as the table says"),
        _ if blurred(ours, old != new) == blurred(&new, old != new) => Ok("as the table says"),
        _ if new.is_none() && old.is_none() && changed.is_none() => Ok("neither jq answers"),
        (_, Some(at)) => {
            let [ours, new, old] = [ours, &new, &old].map(|answer| {
                let line = answer.as_ref().and_then(|lines| lines.get(at));
                crate::lines::shorten(line.map_or("none", |it| it), 400)
            });
            Err(format!("{program}\n  on input {at}\n  here {ours}\n  1.8  {new}\n  1.6  {old}"))
        }
    }
}

#[test]
#[ignore = "needs jq 1.6 and jq 1.8"]
fn generated_programs_give_what_real_jq_gives() {
    let count = std::env::var("EPOCHRING_TEST_PROGRAMS").map_or(3000, |it| it.parse().unwrap());
    let programs = Vec::from_iter((0..count).map(generate).map(|it| (ours(&it), it)));
    let (compiled, refused): (Vec<_>, Vec<_>) = programs.iter().partition(|it| it.0.is_some());
    let (mut verdicts, mut failures) = (BTreeMap::new(), Vec::new());
    for batch in compiled.chunks(PROGRAMS_PER_RUN).chain(refused.chunks(1)) {
        let answers = theirs(&new_jq(), "", &Vec::from_iter(batch.iter().map(|it| &*it.1)));
        for ((ours, program), new) in batch.iter().zip(answers) {
            match verdict(program, ours, new) {
                Ok(verdict) => *verdicts.entry(verdict).or_insert(0) += 1,
                Err(failure) => failures.push(failure),
            }
        }
    }
    let has_value = |lines: &Vec<String>| lines.iter().any(|line| line.starts_with("[["));
    let with_values = compiled.iter().filter(|it| it.0.as_ref().is_some_and(has_value)).count();
    println!("{count} programs, of which {with_values} gave a value: {verdicts:?}");
    failures.sort_by_key(String::len);
    let shown = failures[..failures.len().min(60)].join("\n");
    assert!(failures.is_empty(), "{} differ:\n{shown}", failures.len());
    assert!(with_values as u64 > count / 2 && verdicts["as jq 1.8"] > count * 9 / 10);
}

#[test]
#[ignore = "needs the public data"]
fn the_known_cases_hold() {
    let data = std::env::var_os("EPOCHRING_TEST_DATA")
        .map_or(workspace().join("../shared/data"), Into::into);
    let cases = std::fs::read_to_string(data.join("../cases/jq.jsonl")).unwrap();
    assert!(!cases.is_empty());
    for case in cases.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()) {
        let program = compile(case["jq"].as_str().unwrap(), Per::Event).unwrap();
        let source = Source::of_lines(case["input"].as_str().unwrap().as_bytes()).unwrap();
        let lines = run_source(&program, source).unwrap();
        assert_eq!(lines.errors == 1, case["error"] == true, "{case}");
        let values = serde_json::Value::from_iter(str::from_utf8(&lines.text).unwrap().lines());
        assert!(case["error"] == true || values == case["output"], "{case} gave {values}");
    }
}
