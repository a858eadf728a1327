//! What a daemon refuses to start with, and what `config check` says of a file.

use std::fs;

use crate::support::*;

/// Reserved for documentation, so that a daemon that failed to refuse it could not bind it.
const AWAY: &str = "192.0.2.1";

#[tokio::test]
async fn with_no_tokens_a_daemon_refuses_an_address_beyond_loopback() {
    let dir = tempfile::tempdir().unwrap();
    let start = async |line: String, env: &[(&str, String)]| {
        let mut command = epochring(&Vec::from_iter(line.split(' ')));
        let failed = run(command.current_dir(&dir).envs(env.to_vec()), b"").await;
        failed.complaint().to_owned()
    };
    for line in [
        format!("node --listen={AWAY}:0"),
        format!("node --listen=127.0.0.1:0 --pb-listen={AWAY}:0"),
        format!("companion --listen={AWAY}:0"),
        format!("console --listen={AWAY}:0"),
        format!("relocator --udp=127.0.0.1:0 --http={AWAY}:0"),
        format!("relocator --http=127.0.0.1:0 --udp={AWAY}:0 --allow=10.0.0.0/8"),
        format!("agent --udp=127.0.0.1:0 --http={AWAY}:0"),
        format!("agent --http=127.0.0.1:0 --udp={AWAY}:0 --allow=10.0.0.0/8"),
        format!("up --free-ports --bind={AWAY} --allow=10.0.0.0/8"),
    ] {
        let refused = start(line.clone(), &[]).await;
        assert!(
            refused.contains("there are no tokens") && refused.contains("--insecure"),
            "{refused}"
        );
        for tried in
            [start(format!("{line} --insecure"), &[]).await, start(line, &token_variables()).await]
        {
            assert!(tried.contains("cannot listen on 192.0.2.1"), "{tried}");
        }
    }
    let open_udp = start(format!("relocator --udp={AWAY}:0"), &token_variables()).await;
    assert!(open_udp.contains("--allow"), "{open_udp}");
    assert!(start("node".into(), &token_variables()[1..]).await.contains("need a secret"));
    let weak = start("node".into(), &[("EPOCHRING_SECRET", "hunter2".into())]).await;
    assert!(weak.contains("too short") && !weak.contains("hunter2"), "{weak}");
}

#[tokio::test]
async fn config_check_names_each_mistake_with_its_line() {
    let dir = tempfile::tempdir().unwrap();
    let check = async |text: &str| {
        fs::write(dir.path().join("f"), text).unwrap();
        run(epochring(&["config", "check", "f"]).current_dir(&dir), b"").await
    };
    let wrong = check(
        "log = 'loud'\ntls_cret = 'c'\n\n[node]\nlistn = 1\nweight = 0\n\n[relocator]\n\
         udp = ['a', 'b']\nallow = ['10/8']\ncodec = 'zstd'\n[consol]\n",
    )
    .await;
    let lines = Vec::from_iter(wrong.complaint().lines());
    let expected = [
        "f, line 1: `log` is wrong",
        "f, line 2: `tls_cret` is not shared by all roles, so it goes in a table; did you mean `tls_cert`?",
        "f, line 5: `listn` is no setting of node; did you mean `listen`?",
        "f, line 6: `weight` is wrong: 0 is not in 1..",
        "f, line 9: `udp` takes one value",
        "f, line 10: `allow` is wrong: a network is written as",
        "f, line 12: `consol` is no role; did you mean `console`?",
        "epochring: f has 7 mistakes",
    ];
    assert!(
        lines.len() == 8 && lines.iter().zip(expected).all(|(it, start)| it.starts_with(start)),
        "{lines:#?}"
    );
    assert!(check("a = \n").await.complaint().contains("f, line 1:"));
    assert!(check("secret_file = 'gone'\n[node]").await.complaint().contains("cannot read gone"));
    for (role, key) in [("node", "listen"), ("console", "listen"), ("relocator", "udp")] {
        let open = check(&format!("[{role}]\n{key} = '{AWAY}:1'")).await;
        assert!(open.complaint().contains("is beyond loopback"), "{open:?}");
    }
    assert!(check("spool_limit = '1GiB'").await.stderr.contains("is good for relocator"));
}

#[tokio::test]
async fn one_file_serves_all_roles() {
    let cluster = Cluster::with_tokens(&["--nodes=1"]).await;
    let secret = cluster.write("secret", token("cluster") + "\r\n");
    let text = format!(
        "secret_file = '{secret}'\ncommands = '/'\n[node]\nzone = 'z'\n[relocator]\ndc = 'eu'\n"
    );
    let flags = ["--config", &cluster.write("all.toml", text)];
    let (_process, relocator) =
        Relocator::start(&cluster.dir.path().join("own"), &cluster.urls, &flags).await;
    assert_eq!(relocator.post("", "{}").await.0, 401);
    relocator.fire(&["{}"]);
    let read = async || cluster.run_as("read", "read --dc eu", "").await.lines().pop();
    assert_eq!(eventually("it is stored", read).await, "{}");
}
