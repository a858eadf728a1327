//! The query server and the commands on a cluster that has tokens.

use crate::support::*;

#[tokio::test]
async fn sql_needs_the_role_read_by_every_way() {
    let cluster = Cluster::with_tokens(&["--nodes=1"]).await;
    walk(&cluster.url_of("query"), "GET /v1/status read \n POST /v1/sql read").await;
    cluster.run_as("send", "send --ack stored", r#"{"n":7}"#).await.lines();

    let query = "SELECT n FROM events";
    let asked = http().post(format!("{}/v1/sql?format=csv", cluster.console())).body(query);
    let answer = asked.bearer_auth(token("read")).send().await.unwrap().text().await.unwrap();
    assert_eq!(Vec::from_iter(answer.lines()), ["n", "7"]);

    let [reader, sender] = ["read", "send"].map(|role| cluster.write(role, token(role)));
    let read = cluster.run(&["--token-file", &reader, "sql", "--format=json", query]).await;
    assert_eq!(read.lines(), [r#"{"n":7}"#]);
    let refused = cluster.run(&["sql", query, "--token-file", &sender]).await;
    assert!(refused.complaint().contains("needs the role read"), "{refused:?}");
}

#[tokio::test]
async fn config_check_knows_the_settings_of_the_query_program() {
    let dir = tempfile::tempdir().unwrap();
    for (setting, said) in [
        ("memory = '2GiB'", "is good for serve"),
        ("memory = 'lots'", "f, line 3: `memory` is wrong"),
        ("listen = '0.0.0.0:8091'", "--insecure"),
        ("secret-file = 'absent'", "absent"),
    ] {
        std::fs::write(dir.path().join("f"), format!("log = 'warn'\n[serve]\n{setting}")).unwrap();
        let checked = run(epochring(&["config", "check", "f"]).current_dir(&dir), b"").await;
        assert!(checked.stderr.contains(said), "{checked:?}");
        assert_eq!(checked.status.success(), said.contains("is good"));
    }
}
