//! What a release has stored opens whole, and what a later one stores is refused by name.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::graphs::await_events;
use crate::support::*;

const REFUSAL: &str = "format version 99 is unknown to this release";

#[tokio::test]
async fn the_folders_of_every_release_open_whole() {
    for release in kept_releases() {
        let cluster = Cluster::start_in(copy_kept(&release), &[], &[]).await;
        assert!(cluster.order("read").await == kept_events(0..200));
        let odd = Vec::from_iter((1..200).step_by(2).map(|n| n.to_string()));
        assert_eq!(cluster.order("read --substream odd --fallback report").await, odd);
        let mut tail = Running::start(&mut cluster.command(&["tail", "--cursor=half"]));
        assert_eq!(tail.line().await, kept_events(150..151)[0]);

        let range = format!("--from={KEPT_EPOCH} --until={} --json", KEPT_EPOCH + 2);
        let chart = cluster.order(&format!("graph show counts {range}")).await.concat();
        assert_eq!(chart.matches("[50.0,50.0]").count(), 2, "{chart}");
        for (line, words) in [
            (
                "alert add many --graph counts --above 1000000 --webhook http://127.0.0.1:1/kept",
                "unchanged",
            ),
            ("sink add none --type none --webhook http://127.0.0.1:1/kept", "unchanged"),
            ("index list", "by-n"),
            ("cluster retention", "forever"),
        ] {
            let said = cluster.run(&Vec::from_iter(line.split(' '))).await;
            assert!((said.lines().concat() + &said.stderr).contains(words), "{line}: {said:?}");
        }
        let own = http().get(cluster.object_url(0, "own", "key")).send().await.unwrap();
        assert_eq!(own.headers()["x-riak-meta-colour"], "red");
        assert_eq!(own.text().await.unwrap(), "value");

        let _relocator =
            Relocator::start(&cluster.dir.path().join("relocator"), &cluster.urls, &[]).await;
        let mut agent = cluster.command(&Vec::from_iter(START[2].1.split(' ')));
        let _agent = Running::start(agent.arg("--log=error").current_dir(&cluster.dir));
        let all = async || Some(cluster.order("read").await).filter(|events| events.len() >= 230);
        assert_eq!(sorted(eventually("all is stored", all).await), sorted(kept_events(0..230)));
        await_events(&cluster, "counts", 230).await;
        assert!(!cluster.log().contains("ERROR"), "{}", cluster.log());
    }
}

/// Each folder, and what starts its role.
const START: [(&str, &str); 3] = [
    ("data/node-1", "node --stop-with-stdin --dir=data/node-1 --listen=127.0.0.1:0"),
    (
        "relocator",
        "relocator --stop-with-stdin --dir=relocator --udp=127.0.0.1:0 --http=127.0.0.1:0 --cluster=127.0.0.1:1",
    ),
    ("agent", "agent --stop-with-stdin --dir=agent --udp=127.0.0.1:0 --http=127.0.0.1:0"),
];

/// The file as a later version would have it, unless it has no version or can be rebuilt.
fn of_a_later_version(path: &Path) -> Option<Vec<u8>> {
    let mut bytes = fs::read(path).unwrap();
    let envelope = match path.extension()?.to_str()? {
        "json" => {
            let text = String::from_utf8(bytes).unwrap();
            return Some(text.replacen(r#""format":1"#, r#""format":99"#, 1).into());
        }
        "state" | "batch" => 0..bytes.len(),
        "seg" => 0..9,
        "seal" | "log" => 4..4 + u32::from_le_bytes(*bytes.first_chunk()?) as usize,
        _ => return None,
    };
    let (covered, checksum) = bytes[envelope].split_last_chunk_mut().unwrap();
    covered[4] = 99;
    *checksum = crc32fast::hash(covered).to_le_bytes();
    Some(bytes)
}

#[tokio::test]
async fn a_file_of_a_newer_format_is_refused_by_name_and_left_as_it_is() {
    let (release, mut kinds) = (kept_releases().remove(0), Vec::new());
    for (folder, line) in START {
        for file in files_in(&release.join(folder)) {
            let Some(newer) = of_a_later_version(&file) else { continue };
            let copy = copy_kept(&release);
            let path = copy.path().join(file.strip_prefix(&release).unwrap());
            fs::write(&path, &newer).unwrap();
            let mut command = epochring(&Vec::from_iter(line.split(' ')));
            let ended =
                run(command.env("EPOCHRING_CLUSTER", "127.0.0.1:1").current_dir(&copy), b"").await;
            let name = path.file_name().unwrap().to_str().unwrap();
            assert!(!ended.status.success() && ended.stderr.contains(name), "{name}: {ended:?}");
            assert!(ended.complaint().contains(REFUSAL), "{name}: {ended:?}");
            assert_eq!(fs::read(&path).unwrap(), newer);
            kinds.push(path.extension().unwrap().to_owned());
        }
    }
    let mut kinds = sorted(kinds);
    kinds.dedup();
    assert_eq!(kinds, ["batch", "json", "log", "seal", "seg", "state"]);
}

#[tokio::test]
async fn a_record_of_a_newer_format_is_refused_by_name() {
    let cluster = Cluster::single().await;
    for (key, name, line) in [
        ("substream:s:000001-00000000", "the substream s", "read --substream s"),
        ("cursor:c", "the cursor c", "cursor list"),
        ("graph:g", "the graph g", "graph show g"),
        ("index:i", "the index i", "index list"),
    ] {
        assert_eq!(cluster.put(0, "registry", key, json!({"format": 99}).to_string()).await, 204);
        let said = cluster.run(&Vec::from_iter(line.split(' '))).await;
        assert!(said.stderr.contains(name) && said.stderr.contains(REFUSAL), "{line}: {said:?}");
    }
}
