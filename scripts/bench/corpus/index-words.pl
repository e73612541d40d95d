# Work for Perl: an index of the words in its own library, until it has the size given in bytes.
use strict;
use warnings;
use File::Find;

my ($wanted_bytes) = @ARGV;
my (@files, %places, %lines);

sub anonymous_bytes {
    open my $statm, '<', '/proc/self/statm' or die "statm: $!";
    my (undef, $resident, $shared) = split ' ', <$statm>;
    return ($resident - $shared) * 4096;
}

find(sub { push @files, $File::Find::name if -f }, map { "$_/" } grep { -d } @INC);
for my $file (sort grep { /\.(pm|pod|pl|h)$/ } @files) {
    open my $input, '<', $file or next;
    while (my $line = <$input>) {
        push @{ $lines{$file} }, $line;
        push @{ $places{ lc $_ }{$file} }, $. for $line =~ /([A-Za-z_]\w{2,})/g;
    }
    last if anonymous_bytes() > $wanted_bytes + 2**21;
}
$| = 1;
print scalar(keys %places), "\n";
<STDIN>;
