# shellcheck shell=bash
# What build-last-release and test-last-release share. They source this file in the repository's root.

commit=2769d2f6ddf1d3ee927c60cf2685c8fafc0a746c
target=$(realpath -m -- "${CARGO_TARGET_DIR:-target}")

fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# Unpacks the release into $scratch/release. The directory $scratch is new, and is removed when the script ends.
unpack_release() {
  git cat-file -e "$commit^{commit}" 2>/dev/null ||
    fail "the release's commit $commit is not here; use a full clone, or run: git fetch --unshallow"
  mkdir -p "$target/last-release"
  scratch=$(mktemp -d "$target/last-release/build.XXXXXX")
  trap 'rm -rf "$scratch"' EXIT
  mkdir "$scratch/release"
  git archive "$commit" | tar -x -C "$scratch/release"
}

# copy_builds FROM TO [PREFIX]
# Copies built libraries from one profile's directory to another, where cargo uses them again if they fit.
# Packages whose names begin with PREFIX are left out.
copy_builds() (
  local from=$1 to=$2 prefix=${3:-} fingerprint hash
  mkdir -p "$to"/{.fingerprint,build,deps}
  shopt -s nullglob
  for fingerprint in "$from"/.fingerprint/*; do
    [[ -z $prefix || ${fingerprint##*/} != "$prefix"* ]] || continue
    hash=${fingerprint##*-}
    (cd "$from" && cp -a --parents .fingerprint/*-"$hash" build/*-"$hash" deps/*-"$hash".* "$to")
  done
)
