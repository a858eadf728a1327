#!/usr/bin/env perl
# A command substream with one result for each chunk: how many requests had each status.
#
#   epochring substream add by-status --type request --per chunk --command count_statuses.pl
use strict;
use warnings;
use JSON::PP;

my $json = JSON::PP->new->utf8->canonical;
my %counts;
while (my $line = <STDIN>) {
    $counts{ $json->decode($line)->{status} // "none" }++;
}
print $json->encode({ epoch => 0 + $ENV{EPOCHRING_EPOCH}, counts => \%counts }), "\n";
