import { ConntraceError } from '../../model/errors.js';

const ELSEWHERE = {
  inspect: {
    darwin: 'Here, "lsof -nP -iTCP -a -p PID" lists the sockets of a process, and "netstat -anv -p tcp" their queues.',
    win32: 'Here, "netstat -ano -p tcp" or Get-NetTCPConnection lists the sockets and their processes.',
    other: 'Here, "netstat -an -p tcp" lists the sockets.',
    next: 'To have their traffic explained, capture it and use "conntrace import".',
  },
  watch: {
    darwin: 'Here, use: sudo tcpdump -i lo0 -U -w - tcp port PORT | conntrace import - (en0 for traffic from outside).',
    win32:
      'Here, use: dumpcap -i INTERFACE -f "tcp port PORT" -w capture.pcapng, and then: conntrace import capture.pcapng',
    other: 'Here, use: tcpdump -i INTERFACE -U -w - tcp port PORT | conntrace import -',
    next: '',
  },
};

/** Refuses on any other system, and says what to use there. */
export function requireLinux(command: keyof typeof ELSEWHERE, platform: string = process.platform): void {
  if (platform === 'linux') return;
  const advice = ELSEWHERE[command];
  const here = platform === 'darwin' || platform === 'win32' ? advice[platform] : advice.other;
  throw new ConntraceError(`"${command}" needs Linux. ${here} ${advice.next}`.trim());
}
