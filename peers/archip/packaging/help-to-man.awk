# Turns the --help of a clap program into a man page. Set the variables `name` and `version`.

function escape(text) {
  gsub(/\\/, "\\e", text)
  gsub(/-/, "\\-", text)
  return "\\&" text
}

NF == 0 { next }

NR == 1 {
  printf ".TH %s 1 \"\" \"archip %s\"\n.ad l\n.nh\n", toupper(name), version
  printf ".SH NAME\n%s \\- %s\n", name, $0
  next
}

sub(/^Usage: /, "") {
  printf ".SH SYNOPSIS\n%s\n", escape($0)
  if (description != "") printf ".SH DESCRIPTION\n%s", description
  section = "Usage:"
  next
}

section == "" { description = description escape($0) "\n"; next }

/^[A-Z][a-z]*:$/ {
  section = $0
  printf ".SH %s\n", toupper(substr($0, 1, length($0) - 1))
  next
}

/^[^ ]/ || section ~ /^Example/ { sub(/^ +/, ""); printf ".PP\n%s\n", escape($0); next }

# A flag or a command. Its text follows after two spaces, or on lines that are indented further.
/^  [^ ]/ || /^      --/ {
  sub(/^ +/, "")
  count = split($0, parts, /  +/)
  printf ".TP\n.B %s\n", escape(parts[1])
  if (count > 1) print escape(parts[2])
  next
}

{ sub(/^ +/, ""); printf "%s\n.br\n", escape($0) }

END { print ".SH SEE ALSO\n.BR archip (1)" }
