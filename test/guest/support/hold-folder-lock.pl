# Usage: hold-folder-lock.pl FOLDER
#
# Holds a folder's lock in the kernel until it is killed, as a program does that looks a name up there and waits for
# swap meanwhile. It lists the folder into a page whose fault nobody answers.
use strict;
use Fcntl qw(O_RDONLY O_DIRECTORY);

my %CALL = (mmap => 9, ioctl => 16, getdents64 => 217, userfaultfd => 323);
my ($UFFDIO_API, $UFFDIO_REGISTER, $UFFD_API, $MODE_MISSING) = (0xc018aa3f, 0xc020aa00, 0xaa, 1);
my ($READ_WRITE, $PRIVATE_ANONYMOUS, $PAGE_BYTES) = (3, 0x22, 4096);

sub call {
  my ($name, @values) = @_;
  my $result = syscall $CALL{$name}, @values;
  die "$name: $!\n" if $result == -1;
  return $result;
}

sysopen my $folder, $ARGV[0], O_RDONLY | O_DIRECTORY or die "$ARGV[0]: $!\n";
my $faults = call userfaultfd => 0;
my $page = call mmap => 0, $PAGE_BYTES, $READ_WRITE, $PRIVATE_ANONYMOUS, -1, 0;
call ioctl => $faults, $UFFDIO_API, pack "Q3", $UFFD_API;
call ioctl => $faults, $UFFDIO_REGISTER, pack "Q4", $page, $PAGE_BYTES, $MODE_MISSING;
call getdents64 => fileno $folder, $page, $PAGE_BYTES;
die "the listing did not wait\n";
