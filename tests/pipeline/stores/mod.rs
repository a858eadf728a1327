//! What holds on every store, and then what is particular to S3 and to Riak.
//!
//! The tests under `named` run on a real one: see `docs/operations/stores.md`.

mod behaviour;
mod compaction;
mod failover;
mod faults;
mod pipeline;
mod plain_scan;
mod progress;
mod replicas;
mod search;
mod setup;

/// Makes a test of each of these functions for one kind of `Backing`.
macro_rules! on {
    ($backing:ident $(#[$note:meta])?) => {
        mod $backing {
            on!(@each $backing [$(#[$note])?]
                behaviour::values_come_back_as_they_were_last_written
                behaviour::keys_list_in_order_by_range_and_by_page
                behaviour::a_manifest_is_the_union_of_what_racing_writers_add
                behaviour::a_wait_ends_with_a_write_or_else_with_its_time
                compaction::reads_results_and_cursors_are_the_same_afterwards
                compaction::two_compactors_and_a_reader_lose_and_double_nothing
                failover::a_relocator_that_returns_after_a_failover_doubles_nothing
                failover::a_failover_of_what_was_stored_doubles_nothing
                pipeline::every_role_does_its_work_and_a_restart_loses_nothing
                pipeline::what_is_old_expires_whatever_its_epoch
                search::hits_are_those_of_a_plain_scan_before_and_after_compaction
                progress::no_tags_stop_the_relocator
                progress::a_backlog_drains_through_a_slow_link_and_is_sent_about_once
            );
        }
    };
    (@each $backing:ident $notes:tt $($file:ident::$test:ident)*) => {
        $(on!(@one $backing $notes $file $test);)*
    };
    (@one $backing:ident [$($note:tt)*] $file:ident $test:ident) => {
        #[tokio::test]
        $($note)*
        async fn $test() {
            super::$file::$test(crate::support::Backing::$backing().await).await;
        }
    };
}

on!(ring);
on!(s3);
on!(riak);
on!(named #[ignore = "needs a real store in EPOCHRING_TEST_STORE"]);
