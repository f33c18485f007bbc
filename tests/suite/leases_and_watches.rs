//! Watches and leases through failures.

use crate::proto::etcd::{watch_client::WatchClient, watch_request::RequestUnion, *};
use crate::support::*;
use tonic::Streaming;

pub fn create(key: &str, start_revision: i64) -> WatchRequest {
    WatchRequest {
        request_union: Some(RequestUnion::CreateRequest(WatchCreateRequest {
            key: key.to_owned().into(),
            start_revision,
            ..Default::default()
        })),
    }
}

async fn watch(endpoint: &str, requests: Vec<WatchRequest>) -> Streaming<WatchResponse> {
    let mut stream =
        WatchClient::new(channel(endpoint)).watch(tokio_stream::iter(requests.clone())).await.unwrap().into_inner();
    for _ in requests {
        assert!(stream.message().await.unwrap().unwrap().created);
    }
    stream
}

async fn next_revision(stream: &mut Streaming<WatchResponse>) -> i64 {
    let events = stream.message().await.unwrap().unwrap().events;
    assert_eq!(events.len(), 1);
    events[0].kv.as_ref().unwrap().mod_revision
}

#[test]
fn a_watch_goes_on_through_a_takeover_and_a_cut_off_watcher_is_told() {
    let mut cluster = with_file("abcd", "[keyspace.default]\nsites = ['a', 'b', 'c']");
    block_on(async {
        let mut at_b = watch(cluster.endpoint("b").unwrap(), vec![create("x", 0)]).await;
        let mut forwarded = watch(cluster.endpoint("d").unwrap(), vec![create("x", 0)]).await;
        cluster.put("c", "x", "1").unwrap();
        assert_eq!([next_revision(&mut at_b).await, next_revision(&mut forwarded).await], [2, 2]);
        cluster.kill("a").unwrap();
        writes(&cluster, "c");
        cluster.put("c", "x", "2").unwrap();
        assert_eq!(next_revision(&mut at_b).await, run(&cluster, "get x --json").json()["kvs"][0]["mod_revision"]);
        split(&mut cluster, "b");
        let told = at_b.message().await.unwrap_err();
        assert!(
            told.code() == tonic::Code::Unavailable
                && told.metadata().get("quorate-why").unwrap().to_str().unwrap().contains("cut off")
        );
    });
}

#[test]
fn watches_on_a_slow_stream_get_every_event_once_or_the_compacted_revision() {
    let cluster = pure(1);
    block_on(async {
        let (mut kv, value) = (kv(cluster.endpoint("a").unwrap()), "v".repeat(2000));
        let mut stream = watch(cluster.endpoint("a").unwrap(), vec![create("x", 2); 800]).await;
        for _ in 2..=60 {
            kv.put(put("x", &value)).await.unwrap();
        }
        kv.delete_range(DeleteRangeRequest { key: "x".into(), ..Default::default() }).await.unwrap();
        kv.compact(CompactionRequest { revision: 61, physical: true }).await.unwrap();
        let (mut next, mut ended, mut cancelled) = (vec![2; 800], 0, 0);
        while ended < 800 {
            let response = stream.message().await.unwrap().unwrap();
            let next = &mut next[response.watch_id as usize];
            for event in &response.events {
                assert_eq!(event.kv.as_ref().unwrap().mod_revision, *next);
                *next += 1;
            }
            assert!(!response.canceled || (response.compact_revision == 61 && *next < 61));
            cancelled += usize::from(response.canceled);
            ended += usize::from(response.canceled || *next == 62);
        }
        assert!(cancelled > 0);
        let from_compacted =
            watch(cluster.endpoint("a").unwrap(), vec![create("x", 61)]).await.message().await.unwrap().unwrap();
        assert_eq!(from_compacted.events[0].r#type().as_str_name(), "DELETE");
    });
}

#[test]
fn unread_watches_through_a_forwarding_site_hold_up_nobody_else() {
    let cluster = with_file("ab", "[keyspace.default]\nsites = ['a']");
    block_on(async {
        let mut unread = Vec::new();
        for _ in 0..6 {
            unread.push(watch(cluster.endpoint("b").unwrap(), vec![create("x", 0)]).await);
        }
        (0..16).for_each(|_| cluster.put("b", "x", &"v".repeat(1_000_000)).unwrap());
        assert_eq!(next_revision(&mut unread[0]).await, 2);
    });
}

#[test]
fn progress_never_overtakes_events_and_a_cancelled_watch_falls_silent() {
    let cluster = pure(1);
    (0..3).for_each(|_| cluster.put("a", "x", &"v".repeat(600_000)).unwrap());
    block_on(async {
        let (requests, sent) = tokio::sync::mpsc::unbounded_channel();
        let send = |request| requests.send(WatchRequest { request_union: Some(request) }).unwrap();
        let mut client = WatchClient::new(channel(cluster.endpoint("a").unwrap()));
        let mut stream =
            client.watch(tokio_stream::wrappers::UnboundedReceiverStream::new(sent)).await.unwrap().into_inner();
        send(create("x", 2).request_union.unwrap());
        let mut seen = 1;
        loop {
            send(RequestUnion::ProgressRequest(WatchProgressRequest {}));
            let response = stream.message().await.unwrap().unwrap();
            seen += response.events.len() as i64;
            if response.watch_id == -1 {
                assert_eq!((seen, response.header.unwrap().revision), (4, 4));
                break;
            }
        }
        send(RequestUnion::CancelRequest(WatchCancelRequest { watch_id: 0 }));
        while !stream.message().await.unwrap().unwrap().canceled {}
        cluster.put("a", "x", "unseen").unwrap();
        send(create("y", 0).request_union.unwrap());
        assert!(stream.message().await.unwrap().unwrap().created);
        cluster.put("a", "y", "seen").unwrap();
        assert_eq!(next_revision(&mut stream).await, 6);
    });
}

#[test]
fn a_large_revision_comes_in_fragments_if_asked() {
    let cluster = pure(1);
    (0..3).for_each(|key| cluster.put("a", &format!("x{key}"), &"v".repeat(1_000_000)).unwrap());
    run(&cluster, "del x --prefix").ok();
    let wish = WatchCreateRequest {
        key: "x".into(),
        range_end: "y".into(),
        start_revision: 5,
        prev_kv: true,
        fragment: true,
        ..Default::default()
    };
    block_on(async {
        let mut stream = watch(
            cluster.endpoint("a").unwrap(),
            vec![WatchRequest { request_union: Some(RequestUnion::CreateRequest(wish)) }],
        )
        .await;
        for more in [true, true, false] {
            let response = stream.message().await.unwrap().unwrap();
            assert_eq!((response.fragment, response.events.len()), (more, 1));
        }
    });
}

#[test]
fn leases_outlive_takeovers_and_restarts_and_then_run_out() {
    let mut cluster = three();
    let lease = run(&cluster, "put long 1 --ttl 10m --json").json()["lease"].as_str().unwrap().to_owned();
    run(&cluster, &format!("put shared 1 --lease {lease}")).ok();
    run(&cluster, "put short 1 --ttl 2").ok();
    cluster.stop("a").unwrap();
    ["b", "c", "a"].iter().for_each(|site| cluster.restart(site).unwrap());
    until(|| reads(&cluster, "a", "short").is_none());
    assert!(reads(&cluster, "b", "long").is_some());
    let revoke = format!("{{\"ID\": \"{}\"}}", i64::from_str_radix(&lease, 16).unwrap());
    assert_eq!(http(cluster.endpoint("c").unwrap(), "POST /v3/lease/revoke", &revoke).0, 200);
    assert_eq!([reads(&cluster, "a", "long"), reads(&cluster, "a", "shared")], [None, None]);
    run(&cluster, &format!("put shared 1 --lease {lease}")).fails("requested lease not found");
}
