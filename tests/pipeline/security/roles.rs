//! What each role does with the commands, and how its token is given and taken away.

use std::fs;

use epochring_consumer_lib::{Client, Credentials, Error};

use crate::support::*;

#[tokio::test]
async fn each_command_works_with_its_role_and_names_the_one_that_it_lacks() {
    let cluster = Cluster::with_tokens(&[]).await;
    let import =
        format!("import {} --type log --format text", cluster.write("a.log", "one\ntwo\n"));
    for (need, line) in [
        ("develop", "substream add s --jq .n"),
        ("develop", "graph add g"),
        ("develop", "alert add a --graph g --above 5"),
        ("admin", "sink add k --webhook http://127.0.0.1:1/hush --type none"),
        ("send", "send --ack stored"),
        ("send", &import),
        ("develop", "index add i --type event --fields n"),
        ("develop", "index backfill i"),
        ("develop", "substream backfill s --from 1h"),
        ("develop", "run --from 1h --until now --jq ."),
        ("read", "read --substream s"),
        ("read", "substream show s"),
        ("read", "substream test --jq . --from 1h"),
        ("read", "graph show g"),
        ("read", "sink list"),
        ("read", "alert list"),
        ("read", "index list"),
        ("read", "cursor add c"),
        ("read", "cursor remove c"),
        ("read", "cluster status"),
        ("read", "cluster balance"),
        ("read", "cluster retention"),
        ("admin", "cluster retention 5d"),
        ("admin", "cluster repair"),
        ("admin", "sink remove k"),
        ("develop", "index remove i"),
        ("develop", "alert remove a"),
        ("develop", "graph remove g"),
        ("develop", "substream remove s"),
    ] {
        let anonymous = run(&mut cluster.command(&Vec::from_iter(line.split(' '))), b"{}").await;
        assert!(anonymous.complaint().contains("EPOCHRING_TOKEN"), "{line}: {anonymous:?}");
        for role in ROLES.into_iter().filter(|role| !meets(role, need)) {
            let refused = cluster.run_as(role, line, "{}").await;
            assert!(refused.complaint().contains("needs the role"), "{line}: {refused:?}");
        }
        let done = cluster.run_as(need, line, r#"{"n":7}"#).await;
        assert!(done.status.success() && !done.stdout.contains("hush"), "{line}: {done:?}");
        if line == "send --ack stored" {
            cluster.run_as("read", "read --substream s --fallback wait", "").await.lines();
        }
    }

    let mut shown = cluster.log();
    for process in cluster.processes("") {
        shown +=
            &fs::read_to_string(format!("/proc/{}/cmdline", process["pid"])).unwrap_or_default();
        for path in ["v1/status", "metrics"] {
            let request = http().get(format!("{}/{path}", process["url"].as_str().unwrap()));
            shown +=
                &request.bearer_auth(token("read")).send().await.unwrap().text().await.unwrap();
        }
    }
    shown += &run(epochring(&["node", "--help"]).envs(token_variables()), b"").await.stdout;
    assert!(
        shown.contains("epochring_") && !shown.contains("do-not-show") && !shown.contains("hush")
    );
}

#[tokio::test]
async fn a_token_works_once_it_is_added_and_not_after_it_is_removed() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("tokens").display().to_string();
    let order = async |line: &str| {
        let mut command = epochring(&Vec::from_iter(line.split(' ')));
        run(command.env("EPOCHRING_TOKENS_FILE", &file), b"").await
    };
    let kept = order("token add ops --role admin").await.lines().remove(0);
    let cluster = Cluster::start(&["--nodes=1", "--tokens-file", &file]).await;
    assert!(cluster.dir.path().join("data/secret").exists());
    let listing = async |token: &str| {
        let credentials = Credentials::default().token(token).unwrap();
        Client::with_credentials(&cluster.urls, &credentials).unwrap().cursors().await
    };
    let new = order("token add app --role send,read").await.lines().remove(0);
    assert!(order("token add app --role read").await.complaint().contains("has a token app"));
    assert_eq!(
        order("token list").await.lines(),
        ["NAME  ROLES", "app   send,read", "ops   admin"]
    );
    assert!(!fs::read_to_string(&file).unwrap().contains(&new));
    eventually("it is known", async || listing(&new).await.ok()).await;
    let mut link = Link::to(&cluster).await;
    assert_eq!(link.sign_in(&new).await, None);

    // Each daemon reads the file again at its own time.
    let mut stream = eventually("the console knows it too", async || {
        let request = http().get(format!("{}/v1/stream", cluster.console())).bearer_auth(&new);
        request.send().await.unwrap().error_for_status().ok()
    })
    .await;
    stream.chunk().await.unwrap();

    order("token remove app").await.lines();
    let broken = async { while stream.chunk().await.is_ok_and(|part| part.is_some()) {} };
    tokio::time::timeout(TIMEOUT / 2, broken).await.expect("an open stream ends with its token");
    let denied = eventually("it is unknown", async || listing(&new).await.err()).await;
    assert!(matches!(denied, Error::Denied(_)), "{denied}");
    assert!(link.failure(1, &[]).await.is_some());

    fs::write(&file, format!("ops {kept}\n")).unwrap();
    eventually("it is logged", async || cluster.log().contains("tokens, line 1").then_some(()))
        .await;
    assert!(listing(&kept).await.is_ok() && !cluster.log().contains(&kept));
}

#[tokio::test]
async fn an_agent_and_a_relocator_keep_their_events_until_they_are_let_in() {
    let cluster = Cluster::with_tokens(&["--nodes=1"]).await;
    let (dir, log) = (cluster.dir.path().join("own"), cluster.write("app.log", "{\"n\":1}\n"));
    let agent = |role: &str| {
        let flags = ["agent", "--stop-with-stdin", "--udp=127.0.0.1:0", "--http=127.0.0.1:0"];
        let mut command = cluster.command(&[&flags[..], &["--file", &log]].concat());
        let said = fs::File::create(cluster.dir.path().join("agent.log")).unwrap();
        Running::start(
            command.env("EPOCHRING_TOKEN", token(role)).current_dir(&cluster.dir).stderr(said),
        )
    };
    let mut refused = agent("read");
    let said = || fs::read_to_string(cluster.dir.path().join("agent.log")).unwrap();
    eventually("it says why", async || said().contains("needs the role send").then_some(())).await;
    let (mut stranger, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
    assert_eq!(relocator.post("ack=journal", r#"{"n":2}"#).await.0, 200);
    let is_told = |error: &String| error.contains("--secret-file");
    relocator.until("it says why", |it| it.clusters[0].error.as_ref().is_some_and(is_told)).await;
    for process in [&mut refused, &mut stranger] {
        process.end(rustix::process::Signal::KILL).await;
    }

    let secret = [("EPOCHRING_SECRET", &*token("cluster"))];
    let _both = (agent("send"), Relocator::start_with(&dir, &cluster.urls, &[], &secret).await);
    let read =
        async || Some(cluster.run_as("read", "read", "").await.lines()).filter(|it| it.len() > 1);
    assert_eq!(numbers(&eventually("both are stored", read).await), [1, 2]);
}
