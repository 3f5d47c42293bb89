/** A listener on `::` sees an IPv4 peer as `::ffff:10.0.0.7`, and files of the first release may store that form. */
export const plainAddress = (address: string): string =>
  address.startsWith('::ffff:') && address.includes('.') ? address.slice('::ffff:'.length) : address;
